// What an operator is told of plans that wait, or that keep failing.
#include "tests/integration/logs/shop.hpp"
#include "tests/integration/signals/office.hpp"
#include "tests/support/mock_service.hpp"

namespace flextx::test {
namespace {

class WatchedDaemon {
 public:
  const Process& process() const { return process_; }

  // Empty if there is no answer.
  std::string get(const std::string& path) const try {
    net::HttpConnection connection(
        {{"127.0.0.1", std::to_string(port_.number())}, nullptr, base::deadline_in(60s)}, 1U << 20U);
    connection.write(net::HttpRequest{"GET", path, "localhost"});
    return connection.read_response().value_or(net::HttpResponse()).body;
  } catch (const std::runtime_error&) {
    return "";
  }
  bool comes_to_serve(const std::string& path, const std::string& text) const {
    return eventually([&] { return has(text).match(get(path)); });
  }

 private:
  Port port_;
  Process process_{Words{FLEXTX_CLI, "daemon", "--listen", port_.endpoint()}};
};

TEST_CASE("a plan that waits for a signal says for which and until when, and is no trouble") {
  const Office office;
  const std::string id = Office::detach(office.loan("timeout = '1h'"));
  // It could stay for the timeout, and would then roll the plan back.
  CHECK_THAT(
      exits_with(0, {"recover", "--wait", "7200"}),
      has("is unfinished: it waits for the signal 'approved' until 20") && has("Nothing needs attention."));
  CHECK_THAT(exits_with(3, {"list"}), has("waiting_plan") && has("Z; no process runs it"));

  const WatchedDaemon daemon;
  CHECK(daemon.comes_to_serve("/", "Nothing needs attention."));
  CHECK_THAT(daemon.get("/"), has("waits for the signal") && has(" until 20"));
  CHECK_THAT(daemon.get("/?id=" + id), has("waiting for the signal"));
  CHECK(daemon.get("/healthz") == "ok\n");
  CHECK_THAT(exits_with(0, {"list"}), has("plan loan waits for the signal 'approved' until 20"));
  CHECK_THAT(exits_with(0, {"show", id}), has("approval began to wait") && has("approval is to time out"));
  CHECK_THAT(exits_with(0, {"doctor"}), has("1 plan waits for a signal"));
  exits_with(0, {"recover"});
  exits_with(0, {"abort", id});
  CHECK(comes_to_show(id, "It is finished."));
  CHECK(office.balance() == 100);
}

TEST_CASE("recover does not take a plan for waiting on its signal while another of its steps is unfinished") {
  const Office office;
  const std::string other = GENERATE("run = 'SELECT 1 FROM gate'\nretry = { times = 9, every = '1h' }",
                                     "run = 'SELECT 1'\nwhen = 'elapsed > 3000'\nwait = '1h'");
  Office::detach(office.loan("", "[[step]]\nname = 'other'\nresource = '@'\n" + other));
  CHECK_THAT(exits_with(3, {"recover"}), has("run flextx recover again"));
}

TEST_CASE("flextx run that is terminated while it waits says how to go on") {
  const Office office;
  Process program({FLEXTX_CLI, "run", office.loan()});
  REQUIRE(comes_to_print(program, "approval  waiting for the signal 'approved'"));
  kill(program.id(), SIGTERM);
  CHECK(program.wait() == 3);
  const std::string output = program.output();
  CHECK_THAT(output, has("the daemon or flextx recover goes on with it"));
  const std::string command = "flextx signal ";
  REQUIRE_THAT(output, has(command) && Catch::Matchers::EndsWith(" approved\n"));
  exits_with(0, {"signal", output.substr(output.find(command) + command.size(), 10), "approved", "--set",
                 "bonus=2"});
  office.check_end(107);
}

TEST_CASE("a step that retries for ever needs attention while it keeps failing") {
  std::atomic<bool> is_down = true;
  const MockService mail([&](const net::HttpRequest&) { return net::HttpResponse{is_down ? 503U : 200U}; });
  const Office office({}, mail.section("mail") + "[timeouts]\ndelivery = '1ms'\n");
  Office::detach(office.plan(R"(
[[step]]
name = "send"
run = { endpoint = "mail", path = "/letters" }
retry = { times = "forever", every = "50ms" }
)"));
  const WatchedDaemon daemon;
  CHECK(daemon.comes_to_serve("/metrics", "kind=\"stuck_plan\"} 1"));
  CHECK_THAT(daemon.get("/"), has("retries for ever"));
  for (const char* const command : {"list", "recover", "doctor"}) {
    const std::string told = exits_with(command == std::string("doctor") ? 1 : 3, {command});
    CHECK_THAT(told, has("step 'send' retries for ever, and has failed") && has("503"));
  }
  CHECK(comes_to_print(daemon.process(), "stuck_plan"));
  is_down = false;
  CHECK(comes_to_show("loan 1", "decision: committed"));
  exits_with(0, {"list"});
}

TEST_CASE("a plan whose transaction is in doubt says that it waits for that") {
  Shop shop({}, {Engine::postgres});
  const Scratch scratch;
  const std::string file = scratch.write("plan.toml", "name = 'loan'\n[[step]]\nname = 'a'\nsignal = 'a'\n");
  Process program([&] {
    Manager manager;
    Transaction transaction = shop.deposit(manager);
    transaction.submit(Plan::load(file));
    shop.fuse.set_hook(HookedResource::die_at("prepare"));
    transaction.commit();
    return 0;
  });
  REQUIRE(program.wait() == killed);
  CHECK_THAT(exits_with(3, {"list"}), has("plan loan waits for its transaction "));
  CHECK_THAT(run_cli({"doctor"}).output, has("1 plan waits for a transaction"));
  CHECK(shop.recovers_fully());
}

TEST_CASE("doctor connects to each endpoint and sends it no request") {
  MockService mail([](const net::HttpRequest&) { return net::HttpResponse(); });
  const Office office({}, mail.section("mail"));
  CHECK_THAT(run_cli({"doctor"}).output, has("[endpoints.mail]\n  ok      reachable: 127.0.0.1:"));
  mail.stop();
  CHECK(mail.requests().empty());
  CHECK_THAT(exits_with(1, {"doctor"}), has("[endpoints.mail]\n  FAULT   reachable: cannot connect"));
}

TEST_CASE("doctor checks an endpoint's certificate") {
  const Scratch scratch;
  const std::string certificate = scratch / "certificate.pem";
  REQUIRE(run({"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
               "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", scratch / "key.pem",
               "-out", certificate})
              .status == 0);
  const Port port;
  const net::Listener service(
      {{"127.0.0.1", std::to_string(port.number())}, certificate, scratch / "key.pem"},
      [](const net::HttpRequest&) { return net::HttpResponse(); }, base::no_diagnostics);
  const std::string url = "url = 'https://" + port.endpoint() + "'\n";
  const Office office(
      {}, "[endpoints.known]\n" + url + "ca = '" + certificate + "'\n[endpoints.unknown]\n" + url);
  CHECK_THAT(exits_with(1, {"doctor"}), has("[endpoints.known]\n  ok ") && has("its certificate is good") &&
                                            has("[endpoints.unknown]\n  FAULT") && has("set 'ca'"));
}

}  // namespace
}  // namespace flextx::test
