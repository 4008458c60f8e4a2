// How requests travel: TLS, the framing of replies, redirects, time limits and slow services.
#include <poll.h>

#include "tests/integration/steps/shop.hpp"

namespace flextx::test {
namespace {

// Answers each request with the same bytes, whatever they are.
class RawService {
 public:
  RawService(std::string reply, bool closes) : reply_(std::move(reply)), closes_(closes) {}
  ~RawService() {
    shutdown(socket_.get(), SHUT_RDWR);
    thread_.join();
  }
  RawService(const RawService&) = delete;
  RawService& operator=(const RawService&) = delete;

  std::string section() const { return "[endpoints.raw]\nurl = 'http://" + port_.endpoint() + "'\n"; }

 private:
  void serve(net::HttpConnection connection) const try {
    connection.stream().set_deadline(base::deadline_in(60s));
    while (connection.read_request()) {
      connection.stream().write(reply_);
      if (closes_) return;
    }
  } catch (const std::runtime_error&) {  // Ignored: the client hangs up on a reply that it will not take.
  }
  void accept_all() const {
    for (pollfd watched{socket_.get(), POLLIN, 0}; poll(&watched, 1, -1) > 0;) {
      auto accepted = base::Descriptor::make(
          [&] { return accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC); });
      if (!accepted) return;
      serve(net::HttpConnection(net::Stream(std::move(accepted), nullptr)));
    }
  }

  const std::string reply_;
  const bool closes_;
  const Port port_;
  const base::Descriptor socket_ = net::listen_on({"127.0.0.1", std::to_string(port_.number())}, true);
  std::thread thread_{[this] { accept_all(); }};
};

const std::string status_line = "HTTP/1.1 200 OK\r\n";
const std::string whole_reply = status_line + "Content-Length: 8\r\n\r\n{\"id\":9}";

std::string charge_at(const std::string& endpoint) {
  return "[[step]]\nname = 'charge'\nrun = { endpoint = '" + endpoint + "' }\n";
}

TEST_CASE("a reply may be chunked or end with its connection or follow an interim one") {
  const RawService raw(
      GENERATE(
          status_line + "Transfer-Encoding: chunked\r\n\r\n3\r\n{\"i\r\n5;x=y\r\nd\":9}\r\n0\r\nA: b\r\n\r\n",
          std::string("HTTP/1.0 200 OK\r\n\r\n\xEF\xBB\xBF{\"id\":9}"),
          "HTTP/1.1 103 Early Hints\r\n\r\n" + whole_reply),
      true);
  const Shop shop(always(""), raw.section());
  CHECK(shop.run(charge_at("raw") + undo_by_id).step("charge").results == Parameters{{"id", 9}});
}

TEST_CASE("a reply that is too long or cut short or not HTTP leaves the outcome unknown") {
  const std::string vast(std::size_t{1024} * 1024 + 1, ' ');
  const std::vector<std::pair<std::string, std::string>> replies{
      {status_line + "Content-Length: 1048577\r\n\r\n" + vast, "too long"},
      {status_line + "Transfer-Encoding: chunked\r\n\r\n100001\r\n" + vast, "too long"},
      {status_line + "\r\n" + vast, "too long"},
      {whole_reply.substr(0, whole_reply.size() - 1), "in mid-message"},
      {"", "without an answer"},
      {"220 mail is ready\r\n\r\n", "HTTP: "}};
  for (const auto& [reply, fault] : replies) {
    const RawService raw(reply, true);
    const Shop shop(always(""), raw.section());
    CHECK_THAT(shop.run(charge_at("raw") + undo_by_order).reason,
               has("may or may not have been carried out") && has(fault));
    CHECK(shop.calls() == Lines{"DELETE /orders/7"});
  }
}

TEST_CASE("bytes that follow a reply are not taken for the answer to the next request") {
  const RawService raw(whole_reply + status_line + "Content-Length: 8\r\n\r\n{\"id\":0}", false);
  const Shop shop(always(""), raw.section());
  const PlanReport report = shop.run(
      charge_at("raw") + "[[step]]\nname = 'b'\nafter_success = 'charge'\nrun = { endpoint = 'raw' }");
  CHECK(report.step("b").results == Parameters{{"id", 9}});
}

void make_certificate(const Scratch& scratch, const std::string& name, const Lines& options) {
  Lines command{"openssl",
                "req",
                "-x509",
                "-newkey",
                "ec",
                "-pkeyopt",
                "ec_paramgen_curve:P-256",
                "-nodes",
                "-subj",
                "/CN=" + name,
                "-keyout",
                scratch / (name + ".key"),
                "-out",
                scratch / (name + ".pem")};
  command.insert(command.end(), options.begin(), options.end());
  REQUIRE(run(command).status == 0);
}

TEST_CASE("a service gets a request over TLS only if a trusted authority has signed for its address") {
  const auto [trusted, subject, fault] = GENERATE(table<std::string, std::string, std::string>(
      {{"ca = 'ca.pem'", "IP:127.0.0.1", ""},
       {"ca = 'ca.pem'", "DNS:payments.invalid", "its certificate is refused: IP address mismatch"},
       {"", "IP:127.0.0.1", "its certificate is refused"},
       {"ca = 'absent.pem'", "IP:127.0.0.1", "cannot use the certificates in"}}));
  const Port port;
  const Shop shop(always(""), "[endpoints.safe]\nurl = 'https://" + port.endpoint() + "'\n" + trusted + "\n");
  const Scratch& scratch = shop.bank.scratch();
  make_certificate(scratch, "ca", {});
  make_certificate(
      scratch, "service",
      {"-CA", scratch / "ca.pem", "-CAkey", scratch / "ca.key", "-addext", "subjectAltName=" + subject});
  std::atomic<int> requests = 0;
  const net::Listener listener(
      {{"127.0.0.1", std::to_string(port.number())}, scratch / "service.pem", scratch / "service.key"},
      [&](const Request&) { return ++requests, Response{200, R"({"id": 9})"}; }, base::no_diagnostics);
  const PlanReport report = shop.run(charge_at("safe") + undo_by_id);
  CHECK_THAT(report.reason, has(fault));
  CHECK(report.committed() == fault.empty());
  CHECK(requests == (fault.empty() ? 1 : 0));
  CHECK(shop.calls().empty());
}

TEST_CASE("a redirect within the host is followed with the same body and key") {
  const auto [method, status] =
      GENERATE(table<std::string, unsigned>({{"POST", 307}, {"PUT", 308}, {"GET", 302}}));
  const Shop shop([status = status](const Request& request) {
    if (request.target == "/c") return Response{200, R"({"id": 9})"};
    const std::string location = request.target == "/a" ? "/b#top" : "http://" + request.host + "/c";
    return Response{.status = status, .headers = {{"Location", location}}};
  });
  const std::string body = method == "GET" ? "" : "[1]";
  const PlanReport report =
      Manager(shop.bank.config())
          .run(PlanBuilder("p").add(Step("s").run(HttpRequest{"pay", method, "/a", body})).build());
  CHECK(report.step("s").results == Parameters{{"id", 9}});
  REQUIRE(shop.calls() == Lines{method + " /a", method + " /b", method + " /c"});
  CHECK(shop.service.requests()[2].body == body);
  CHECK(shop.headers("Idempotency-Key") == Lines(3, report.id + ".s"));
}

TEST_CASE("a redirect to another service is not followed and a circle of them ends") {
  const MockService other(always("{}"));
  const std::string address = other.url().substr(std::string("http://").size());
  const std::size_t index = GENERATE(range<std::size_t>(0, 5));
  const Shop shop([&](const Request& request) {
    const Lines locations{"/charges", other.url() + "/x", "//" + address + "/x", "/\\" + address + "/x",
                          "http://" + request.host + "@" + address + "/x"};
    return Response{.status = 307, .headers = {{"Location", locations.at(index)}}};
  });
  CHECK_THAT(shop.run(charge + undo_by_order).reason, has("a redirect that flextx does not follow"));
  CHECK(shop.calls() == Lines(index == 0 ? 6 : 1, "POST /charges"));
  CHECK(other.requests().empty());
}

TEST_CASE("a request that times out or is cancelled is compensated") {
  const bool is_aborted = GENERATE(false, true);
  Gate gate;
  const MockService slow([&](const Request&) { return gate.pass(), Response{}; });
  const Shop shop(always(""),
                  slow.section("slow") + (is_aborted ? "timeout = '1h'\n" : "timeout = '100ms'\n"));
  Manager manager(shop.bank.config());
  PlanRun run = manager.submit(shop.plan(charge_at("slow") + undo_by_order));
  CHECK(eventually([&] { return !slow.requests().empty(); }));
  if (is_aborted) run.abort();
  CHECK_THAT(run.wait().reason, has(is_aborted ? "aborted" : "it did not answer in time"));
  CHECK(shop.calls() == Lines{"DELETE /orders/7"});
  gate.open();
}

TEST_CASE("a slow service holds up neither other plans nor other endpoints") {
  Gate gate;
  const MockService slow([&](const Request&) { return gate.pass(), Response{}; });
  const Shop shop(always("{}"),
                  slow.section("slow") + "connections = 2\ntimeout = '1h'\n[plans]\nworkers = 1\n");
  Manager manager(shop.bank.config());
  std::vector<PlanRun> waiting;
  while (waiting.size() < 6) waiting.push_back(manager.submit(shop.plan(charge_at("slow") + undo_by_order)));
  CHECK(eventually([&] { return slow.requests().size() == 2; }));
  const Plan other =
      shop.plan(charge + "[[step]]\nname = 'b'\nresource = 'sqlite'\nrun = '" + Bank::deposit_sql(5) + "'");
  CHECK(manager.submit(other).wait().committed());

  // One that is still in the queue can be aborted, and has sent nothing to undo.
  PlanRun last = manager.submit(shop.plan(charge_at("slow") + undo_by_order));
  last.abort();
  CHECK(last.wait().finished);
  CHECK(shop.calls() == Lines{"POST /charges"});
  CHECK(slow.requests().size() == 2);
  gate.open();
  for (const PlanRun& run : waiting) CHECK(run.wait().committed());
}

}  // namespace
}  // namespace flextx::test
