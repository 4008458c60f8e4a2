// The recovery daemon, and what it shows.
#include <regex>

#include "tests/integration/operations/desk.hpp"

namespace flextx::test {
namespace {

TEST_CASE("daemons finish the transactions of programs that die and stop cleanly") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(protocols);
  Shop shop(protocols);
  std::array<Daemon, 2> daemons;
  for (const Daemon& daemon : daemons) REQUIRE(daemon.log_decides(R"("event":"started")"));
  for (const char* const step : {"prepare", "commit"}) {
    shop.crash_at(step);
    CHECK(eventually([&] { return shop.bank.prepared_count() == 0; }));
  }
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
  for (Daemon& daemon : daemons) {
    kill(daemon.process().id(), SIGTERM);
    CHECK(daemon.process().wait() == 0);
  }
  CHECK_THAT(daemons[0].process().errors() + daemons[1].process().errors(),
             has(R"("event":"recovered","transaction":")"));
  CHECK(shop.recovers_fully());
}

TEST_CASE("a daemon leaves a live program's prepared branches alone and counts them") {
  Shop shop({}, both_servers);
  const Daemon daemon;
  bool was_counted = false;
  shop.fuse.set_hook([&](const HookedResource::Call& call) {
    if (call.name == "prepare") was_counted = daemon.comes_to_show("/metrics", "kind=\"running\"} 1\n");
    return XA_OK;
  });
  Manager manager;
  shop.deposit(manager).commit();
  CHECK(was_counted);
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
  CHECK(daemon.comes_to_show("/metrics", "kind=\"running\"} 0\n"));
}

TEST_CASE("a daemon takes over the SQL plan of a program that has gone") {
  Bank bank(both_servers);
  {
    Manager manager;
    run_to_the_gate(manager, gated_plan().timeout(2s).build());
  }
  const Daemon daemon;
  CHECK(daemon.comes_to_show("/metrics", "flextx_plans_total{manager=\""));
  CHECK(all_is_finished());
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a server's warning is a line of the daemon's log like any other") {
  Bank bank({Engine::postgres});
  {
    Manager manager;
    PlanBuilder plan("noisy");
    plan.add(Step("gate")
                 .resource("postgres")
                 .run(R"(DO $$BEGIN RAISE WARNING E'a\u009Bb'; PERFORM FROM gate; END$$)")
                 .retry({100000, 200ms}));
    run_to_the_gate(manager, plan.build());
  }
  const Daemon daemon;
  CHECK(daemon.log_decides(R"(a\u009bb"})"));
}

TEST_CASE("a daemon outlasts an outage of its log's database and says so meanwhile") {
  Bank bank({Engine::postgres}, "", {Engine::postgres});
  const std::shared_ptr<void> restarts(nullptr, [](void*) { start_server(Engine::postgres); });
  crash_server(Engine::postgres);
  const Daemon daemon;
  CHECK(daemon.log_decides("the daemon keeps trying"));
  for (int outage = 0; outage < 2; ++outage) {
    if (outage > 0) crash_server(Engine::postgres);
    CHECK(eventually([&] { return daemon.get("/healthz").status == 503; }));
    CHECK_THAT(daemon.get("/metrics").body, has("flextx_healthy{") && has("\"} 0\n# HELP flextx_in_doubt "));
    start_server(Engine::postgres);
    CHECK(daemon.comes_to_show("/healthz", "ok"));
  }
}

TEST_CASE("a daemon recovers even if the port for peers is not to be had") {
  Shop shop({}, both_servers);
  shop.crash_at("prepare");
  const Proxy squatter(Engine::postgres, 0ms);
  shop.configure("[remote]\nlisten = '127.0.0.1:" + std::to_string(squatter.port()) +
                 "'\n[peers.other]\nurl = 'http://127.0.0.1:1'\nsecret = '0123456789abcdef'\n");
  CHECK_THROWS_WITH(Manager(), has("only flextx's processes of one user can share it"));
  const Daemon daemon;
  CHECK(daemon.log_decides("this process answers no peer"));
  CHECK(eventually([&] { return shop.bank.prepared_count() == 0; }));
}

TEST_CASE("the metrics give the count and the oldest age of what is in doubt") {
  Shop shop({}, both_servers);
  shop.crash_at("prepare");
  // Under another log, the daemon cannot finish it.
  std::filesystem::rename(shop.bank.log_directory(), shop.bank.scratch() / "elsewhere");
  const Daemon daemon;
  REQUIRE(daemon.comes_to_show("/metrics", "kind=\"unknown_log\"} 1\n"));
  const std::string text = daemon.get("/metrics").body;
  const auto value_of = [&](const std::string& name) {
    return std::stod(text.substr(text.find("} ", text.find("\n" + name + "{")) + 2));
  };
  CHECK(value_of("flextx_in_doubt") == 1);
  CHECK((value_of("flextx_in_doubt_oldest_seconds") > 0 && value_of("flextx_in_doubt_oldest_seconds") < 600));
  CHECK(daemon.get("/healthz").status == 200);
  CHECK(daemon.get("/healthz", "HEAD").status == 200);
  CHECK_THAT(run_cli({"daemon", "--listen", daemon.endpoint()}).errors, has("already in use"));
  CHECK(daemon.get("/", "POST").status == 405);
  CHECK(daemon.get("/../flextx.toml").status == 404);
}

TEST_CASE("the library counts its transactions and their times") {
  Bank bank(both_servers);
  CHECK(flextx_metrics() == nullptr);
  REQUIRE(tx_open() == TX_OK);
  for (const bool commits : {true, true, false}) {
    REQUIRE(tx_begin() == TX_OK);
    bank.deposit(1);
    REQUIRE((commits ? tx_commit() : tx_rollback()) == TX_OK);
  }
  const std::string text = flextx_metrics();
  const std::size_t name = text.find("{manager");
  const std::string labels = text.substr(name, text.find(',', name) - name);
  CHECK_THAT(text, has("flextx_transactions_total" + labels + ",outcome=\"committed\"} 2\n") &&
                       has("flextx_transactions_total" + labels + ",outcome=\"rolled_back\"} 1\n") &&
                       has("flextx_transaction_seconds_count" + labels + "} 3\n") &&
                       has("flextx_log_write_seconds_bucket" + labels + ",le=\"+Inf\"} 2\n"));
  CHECK_THAT(Manager().metrics(), has("flextx_commit_seconds_count" + labels + "} 0\n"));
}

TEST_CASE("the alert rules name only metrics and label values that are exposed") {
  Bank bank({Engine::sqlite});
  const Daemon daemon;
  REQUIRE(daemon.comes_to_show("/healthz", "ok"));
  const std::string exposed = daemon.get("/metrics").body + Manager().metrics();
  const std::string rules = read_file(FLEXTX_SOURCE_DIR "/packaging/flextx-alerts.yml");
  const std::regex expression("expr: .*");
  const std::regex selector(R"re((flextx_\w+)(?:\{(\w+)=~?"([^"]*)"\})?)re");
  int selectors = 0;
  for (std::sregex_iterator rule(rules.begin(), rules.end(), expression), end; rule != end; ++rule) {
    for (std::sregex_iterator use((*rule)[0].first, (*rule)[0].second, selector); use != end; ++use) {
      ++selectors;
      const std::size_t sample = exposed.find("\n" + use->str(1) + "{manager=");
      CAPTURE(use->str());
      REQUIRE(sample != std::string::npos);
      const std::string family = exposed.substr(sample, exposed.find("\n#", sample) - sample);
      std::istringstream values(use->str(3));
      for (std::string value; std::getline(values, value, '|');)
        CHECK_THAT(family, has("," + use->str(2) + "=\"" + value + "\""));
    }
  }
  CHECK(selectors >= 8);
}

}  // namespace
}  // namespace flextx::test
