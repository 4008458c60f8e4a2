// SIGHUP makes the daemon read its configuration again.
#include <boost/algorithm/string/replace.hpp>

#include "tests/integration/operations/desk.hpp"

namespace flextx::test {
namespace {

// A daemon that has nothing but its configuration file to go by.
class ReloadedDaemon {
 public:
  explicit ReloadedDaemon(const std::string& event = "started") {
    REQUIRE(eventually([&] { return has_logged(R"("event":")" + event); }));
  }

  bool has_logged(const std::string& text) const { return process.errors().find(text) != std::string::npos; }

  // The line with which it answers.
  std::string reload() {
    const std::size_t seen = process.errors().size();
    kill(process.id(), SIGHUP);
    std::string line;
    REQUIRE(eventually([&] {
      const std::string log = process.errors();
      const std::size_t start = log.find(R"("event":"reload)", seen);
      const std::size_t end = log.find('\n', start);
      if (end != std::string::npos) line = log.substr(start, end - start);
      return !line.empty();
    }));
    return line;
  }

  Process process{Words{FLEXTX_CLI, "daemon", "--json"}};
};

const auto is_in_force = has(R"("reloaded")");

// Empty if there is no answer.
std::string fetch_from(const Port& port, const std::string& path, const net::Tls& tls = nullptr) try {
  net::HttpConnection connection({{"127.0.0.1", std::to_string(port.number())}, tls, base::deadline_in(60s)},
                                 1U << 20U);
  connection.write(net::HttpRequest{"GET", path, "localhost"});
  return connection.read_response().value_or(net::HttpResponse{}).body;
} catch (const std::runtime_error&) {
  return "";
}

std::string listening_at(const Port& port) { return "[daemon]\nlisten = '" + port.endpoint() + "'\n"; }

TEST_CASE("a reload moves the daemon's listener and renews its certificate") {
  Bank bank({Engine::sqlite});
  const std::array<Port, 2> ports;
  ReloadedDaemon daemon;
  for (const Port& port : ports) {
    bank.switch_to({}, listening_at(port));
    CHECK_THAT(daemon.reload(), is_in_force);
    CHECK(fetch_from(port, "/healthz") == "ok\n");
  }
  CHECK(fetch_from(ports[0], "/healthz").empty());

  // To another address with the same port, which is taken at first.
  const net::Endpoint beside{"127.0.0.2", std::to_string(ports[1].number())};
  bank.switch_to({}, "[daemon]\nlisten = '" + to_text(beside) + "'\n");
  {
    const base::Descriptor squatter = net::listen_on(beside, false);
    CHECK_THAT(daemon.reload(), has("cannot listen on 127.0.0.2"));
    CHECK(fetch_from(ports[1], "/healthz") == "ok\n");
  }
  CHECK_THAT(daemon.reload(), is_in_force);
  CHECK(fetch_from(ports[1], "/healthz").empty());

  bank.switch_to({}, listening_at(ports[1]) + "certificate = 'page.pem'\nkey = 'page.key'\n");
  net::Tls trust;
  for (int renewal = 0; renewal < 2; ++renewal) {
    REQUIRE(run({"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
                 "-subj", "/CN=page", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout",
                 bank.scratch() / "page.key", "-out", bank.scratch() / "page.pem"})
                .status == 0);
    trust = net::tls_for_client(bank.scratch() / "page.pem");
    CHECK(fetch_from(ports[1], "/healthz", trust).empty());
    CHECK_THAT(daemon.reload(), is_in_force);
    CHECK(fetch_from(ports[1], "/healthz", trust) == "ok\n");
  }
  bank.scratch().write("page.key", "half written");
  CHECK_THAT(daemon.reload(), has("cannot use the key"));
  CHECK(fetch_from(ports[1], "/healthz", trust) == "ok\n");
}

TEST_CASE("a daemon refuses a bad configuration, and goes on with the old one") {
  const Port port;
  Bank bank(both_servers, listening_at(port));
  {
    Manager manager;
    run_to_the_gate(manager, gated_plan().build());
  }
  ReloadedDaemon daemon;
  const Proxy squatter(Engine::postgres, 0ms);
  const std::string taken = "127.0.0.1:" + std::to_string(squatter.port());
  const std::string good = read_file(bank.config());
  const auto changed = [&](const std::string& from, const std::string& to) {
    REQUIRE_THAT(good, has(from));
    return boost::replace_first_copy(good, from, to);
  };
  const std::vector<std::pair<std::string, std::string>> faults{
      {good + "[[", "flextx.toml:"},
      {good + "show_parameters = 'yes'\n", "show_parameters"},
      {changed(good.substr(0, good.find('\n')), "name = 'other'"), "'name' has changed"},
      {changed("directory = ", "directory = 'elsewhere' # "), "leads to another log"},
      {changed(bank[Engine::postgres].url(), bank[Engine::postgres].url_as("nobody", "hunter2")),
       "its old settings still work"},
      {changed(Bank::resource("mysql", bank[Engine::mysql].url()), ""), "mysql is no longer configured"},
      {changed(port.endpoint(), taken), "cannot listen on " + taken},
      {good + "[remote]\nlisten = '" + taken + "'\n", "cannot listen on " + taken}};
  for (const auto& [config, complaint] : faults) {
    bank.scratch().write("flextx.toml", config);
    CHECK_THAT(daemon.reload(), has("reload_failed") && has(complaint));
    CHECK_THAT(fetch_from(port, "/metrics"), has("\"} 1\n# HELP flextx_transactions_total"));
    CHECK(fetch_from(port, "/healthz") == "ok\n");
  }
  CHECK_FALSE(std::filesystem::exists(bank.scratch() / "elsewhere"));
  CHECK_FALSE(daemon.has_logged("hunter2"));
  bank.scratch().write("flextx.toml", good);
  CHECK_THAT(daemon.reload(), is_in_force);
  CHECK_THAT(fetch_from(port, "/metrics"), has("\"} 0\n# HELP flextx_transactions_total"));

  bank[Engine::postgres].query("CREATE TABLE gate (n int)");
  CHECK(run_cli({"retry", listed("running_plan")}).status == 0);
  CHECK(all_is_finished());
}

TEST_CASE("the plans that a daemon runs outlast reloads, and each step takes effect once") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(protocols);
  Bank bank(both_servers, "[timeouts]\ndelivery = '100ms'\n", protocols);
  const Database& postgres = bank[Engine::postgres];
  const Client gate = postgres.connect();
  gate.query("SELECT pg_advisory_lock(17)");
  const auto waiter = [&] {
    const Rows rows = postgres.query(
        "SELECT pid FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database() AND "
        "query LIKE '%lock(17)%' ORDER BY query_start DESC");
    return rows.empty() ? "" : rows[0][0];
  };
  std::set<std::string> waiters{""};
  const auto is_tried_anew = [&] { return eventually([&] { return waiters.insert(waiter()).second; }); };
  {
    PlanBuilder plan("blocked");
    plan.add(Step("pay").resource("mysql").run(Bank::deposit_sql(5)).compensate(Bank::deposit_sql(-5)));
    plan.add(Step("hold").resource("postgres").after_success("pay").run(Bank::deposit_sql(5)));
    plan.add(Step("gate")
                 .resource("postgres")
                 .after_success("hold")
                 .run("SELECT pg_advisory_xact_lock(17)")
                 .retry({1000, 100ms}));
    Manager manager;
    manager.submit(plan.build());
    REQUIRE(is_tried_anew());
  }
  ReloadedDaemon daemon;
  for (int reloads = 0; reloads < 2; ++reloads) {
    REQUIRE(is_tried_anew());
    CHECK_THAT(daemon.reload(), is_in_force);
  }
  gate.query("SELECT pg_advisory_unlock(17)");
  CHECK(all_is_finished());
  CHECK(bank.balances() == bank.everywhere(105));
  kill(daemon.process.id(), SIGTERM);
  CHECK(daemon.process.wait() == 0);
}

TEST_CASE("a reload reads a secret anew, also for a daemon that could not start") {
  const Port port;
  Bank bank({Engine::postgres}, "", {Engine::postgres});
  const Database& postgres = bank[Engine::postgres];
  const Database other(Engine::postgres);
  bank.configure("[resources.postgres]\nurl = '${file:url}'\n" + listening_at(port));
  bank.scratch().write("url", postgres.url_as("nobody", "wrong"));
  ReloadedDaemon daemon("log_failure");
  bank.scratch().write("url", postgres.url());
  CHECK_THAT(daemon.reload(), is_in_force);
  REQUIRE(eventually([&] { return daemon.has_logged(R"("event":"started")"); }));
  CHECK(fetch_from(port, "/healthz") == "ok\n");

  bank.scratch().write("url", other.url());
  CHECK_THAT(daemon.reload(), has("there is no log in postgres"));
  REQUIRE(run_cli({"init"}).status == 0);
  CHECK_THAT(daemon.reload(), has("leads to another log"));
}

TEST_CASE("a reload changes the secret with which the daemon answers a peer") {
  const Port port;
  Bank bank({Engine::sqlite}, "[remote]\nlisten = '" + port.endpoint() + "'\n[peers.caller]\nurl = 'http://" +
                                  port.endpoint() + "'\nsecret = '${file:secret}'\n");
  const std::string config = read_file(bank.config());
  const std::size_t name = config.find_first_of("'\"") + 1;
  const auto caller = bank.scratch().write(
      "caller.toml", "name = 'caller'\n[log]\ndirectory = 'caller'\n[peers." +
                         config.substr(name, config.find_first_of("'\"", name) - name) + "]\nurl = 'http://" +
                         port.endpoint() + "'\nsecret = '${file:secret}'\n");
  const auto is_answered = [&] {
    return run_cli({"doctor", "--config", caller}).output.find("has the same secret") != std::string::npos;
  };
  bank.scratch().write("secret", "the first of two secrets");
  ReloadedDaemon daemon;
  CHECK(is_answered());
  bank.scratch().write("secret", "the second of two secrets");
  CHECK_FALSE(is_answered());
  CHECK_THAT(daemon.reload(), is_in_force);
  CHECK(is_answered());
}

}  // namespace
}  // namespace flextx::test
