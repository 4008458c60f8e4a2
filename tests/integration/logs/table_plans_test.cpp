// Plans with the log in one of the resources.
#include "tests/integration/logs/shop.hpp"
#include "tm/log/table_log.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

Step payment(Engine engine) {
  return Step(to_string(engine))
      .resource(to_string(engine))
      .run(Bank::deposit_sql(5))
      .compensate(Bank::deposit_sql(-5));
}

// It pays on every engine, holds the first that is not the host, and then waits for a table to be made.
Plan waiting_plan(Engine host) {
  const Engine held = host == Engine::postgres ? Engine::mysql : Engine::postgres;
  PlanBuilder builder("wait");
  for (const Engine engine : all_engines)
    builder.add(engine == held ? Step(to_string(held)).resource(to_string(held)).run(Bank::deposit_sql(5))
                               : payment(engine));
  return builder
      .add(Step("gate")
               .resource(to_string(host))
               .after_success("postgres and mysql and sqlite")
               .run("SELECT 1 FROM gate")
               .compensate("SELECT 1")
               .retry({100'000, 50ms}))
      .build();
}

void die_at_the_gate(const Plan& plan) {
  Process program([&] {
    RunOptions options;
    options.key = "order 7";
    options.on_failure = [](PlanRun&, const StepReport&, bool) { raise(SIGKILL); };
    return Manager().run(plan, {}, options).committed() ? 0 : 1;
  });
  REQUIRE(program.wait() == killed);
}

TEST_CASE("a plan in a table log is finished by another process and its key still answers") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  Shop shop({host});
  const Plan plan = waiting_plan(host);
  die_at_the_gate(plan);
  CHECK(shop.bank.prepared_count() == 1);
  shop.bank[host].query("CREATE TABLE gate (n INT)");
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));

  RunOptions options;
  options.key = "order 7";
  const PlanReport again = Manager().run(plan, {}, options);
  CHECK((again.repeated && again.committed()));
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

TEST_CASE("a saga that a log directory holds keeps the log from moving to a table") {
  Shop shop({});
  die_at_the_gate(PlanBuilder("saga")
                      .add(payment(Engine::mysql))
                      .add(Step("gate")
                               .resource("mysql")
                               .after_success("mysql")
                               .run("SELECT 1 FROM gate")
                               .compensate("SELECT 1"))
                      .build());
  shop.bank.switch_to({Engine::postgres});
  CHECK_THROWS_WITH(Manager(),
                    has("mysql: the row ") && has(" of flextx_steps shows unfinished work of another log"));
  shop.bank.switch_to({});
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(100));
  shop.bank.switch_to({Engine::postgres});
  CHECK_NOTHROW(Manager());
}

TEST_CASE("a plan whose run is fenced under it is told so and is finished once") {
  Shop shop({Engine::postgres});
  const bool loses_reply_to_takeover = GENERATE(false, true);
  CAPTURE(loses_reply_to_takeover);
  int takeovers = 0;
  bool is_taking_over = false;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    if (request.find(" SET body = ") != std::string::npos) is_taking_over = ++takeovers == 1;
    const bool commits = request.ends_with(std::string("COMMIT") + '\0');
    return commits && std::exchange(is_taking_over, false) && loses_reply_to_takeover
               ? Proxy::Action::lose_reply
               : Proxy::Action::pass;
  });
  shop.configure("", {{Engine::postgres, shop.bank[Engine::postgres].url_at(proxy.port())}});
  Manager manager;
  const PlanRun run = manager.submit(waiting_plan(Engine::postgres));
  REQUIRE(eventually([&] { return !run.report().step("gate").error.empty(); }));
  const Database& host = shop.bank[Engine::postgres];
  host.query("UPDATE flextx_runs SET seized = 1");
  host.query(
      "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory' AND mode = "
      "'ExclusiveLock'");
  CHECK(eventually([&] {
    const PlanReport report = run.report();
    return !report.attention.empty() && has("is left to recovery").match(report.attention.back());
  }));
  host.query("CREATE TABLE gate (n INT)");
  CHECK(eventually(
      [&] { return shop.bank.balances() == shop.bank.everywhere(105) && shop.bank.prepared_count() == 0; }));
  CHECK(manager.run(PlanBuilder("next").add(payment(Engine::mysql)).build()).committed());
}

TEST_CASE("a step that would wait on the SQLite file that holds the log is refused") {
  const Shop shop({Engine::sqlite});
  const Plan plan = PlanBuilder("p").add(Step("a").resource("sqlite").run(Bank::deposit_sql(5))).build();
  CHECK_THROWS_WITH(Manager().run(plan), has("'sqlite' holds the log and has one writer at a time"));
}

TEST_CASE("a large journal survives its rewrites and keys expire") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  const Bank bank({host}, "", {host});
  const tm::Settings settings = api::load_config(bank.config());
  tm::TableLog log(base::system_clock(), {*settings.log_host(), settings.limits, settings.name});
  log.begin_incarnation();
  tm::PlanStore& store = log.plans();
  const tm::TransactionId plan{log.incarnation(), 1};
  const auto journal = store.journal(tm::PlanStore::JournalKind::sql);
  for (const char filler : {'\0', '\'', '\\', '\xFF'}) {
    const tm::Slots slots{{0, std::string(700'000, filler)}};
    journal->sync(journal->put(plan, slots));
    CHECK((store.read_all() == tm::StoredPlans{{plan, slots}}));
  }

  const base::Moment now = base::system_clock().moment();
  for (const auto& [key, expires] : {std::pair("old", now - 1s), {"new", now + 1h}}) {
    CHECK(store.claim(key, {plan}).plan == plan);
    CHECK(store.claim(key, {{log.incarnation(), 2}}).plan == plan);
    store.update_claim(key, {plan, "", "report", expires});
  }
  store.expire_claims(now);
  CHECK_FALSE(store.find_claim("old"));
  CHECK(store.find_claim("new").value().report == "report");
}

}  // namespace
}  // namespace flextx::test
