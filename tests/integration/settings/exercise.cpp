#include "tests/integration/settings/exercise.hpp"

namespace flextx::test {
namespace {

// The first step's result is logged in its marker, and its compensation needs it.
Plan payment(Engine engine, const std::string& last_statement, Retry retry = {}) {
  PlanBuilder plan("payment");
  plan.add(Step("pay")
               .resource(to_string(engine))
               .run(Bank::deposit_sql(5))
               .run("SELECT 5 AS amount")
               .compensate("UPDATE accounts SET balance = balance - :pay.amount WHERE id = 1", 1));
  plan.add(Step("hold").resource(to_string(engine)).after_success("pay").run(Bank::deposit_sql(1, 2), 1));
  plan.add(Step("last")
               .resource("sqlite")
               .after_success("hold")
               .run(last_statement)
               .run(Bank::deposit_sql(5))
               .compensate(Bank::deposit_sql(-5))
               .retry(retry));
  return plan.build();
}

// The fuse has its turn after SQLite has prepared, and after the server has been asked to.
void kill_before_the_decision(ServerShop& shop) {
  Process program([&] {
    Manager manager;
    Transaction transaction = manager.begin();
    for (const Engine engine : {shop.engine, Engine::sqlite})
      transaction.execute(to_string(engine), Bank::deposit_sql(5));
    transaction.enlist("hooked");
    shop.fuse.set_hook(HookedResource::die_at("prepare"));
    transaction.commit();
    return 0;
  });
  REQUIRE(program.wait() == killed);
}

void kill_in_a_plan(ServerShop& shop) {
  Process program([&] {
    Manager manager;
    RunOptions options;
    options.on_failure = [](PlanRun&, const StepReport&, bool) { raise(SIGKILL); };
    return static_cast<int>(
        manager.run(payment(shop.engine, "SELECT 1 FROM gate", {1000, 10ms}), {}, options).outcome);
  });
  REQUIRE(program.wait() == killed);
}

}  // namespace

Settings::Settings(const Database& database, const Values& values) {
  const Client client = database.connect();
  for (const auto& [name, value] : values) {
    if (database.engine() == Engine::mysql) {
      server_wide_.emplace_back(Engine::mysql, name, value);
    } else {
      client.query(std::string("ALTER DATABASE ")
                       .append(database.name())
                       .append(" SET ")
                       .append(name)
                       .append(" = ")
                       .append(value));
    }
  }
}

void ServerShop::use(const Protocols& protocols) {
  bank.switch_to(protocols);
  configure("", {{engine, url}});
}

void ServerShop::exercise() {
  const std::int64_t before = bank.balances().front();
  const std::int64_t held_before = bank.balances(2).front();
  const auto is_settled_at = [&](std::int64_t gain) {
    const bool is_recovered = recovers_fully();
    INFO(run_cli({"recover"}).output);
    REQUIRE(is_recovered);
    REQUIRE(bank.prepared_count() == 0);
    return bank.balances() == bank.everywhere(before + gain);
  };
  {
    Manager manager;
    deposit(manager).commit();
    const PlanReport paid = manager.run(payment(engine, "SELECT 1"));
    INFO(paid.reason);
    REQUIRE(paid.outcome == PlanOutcome::committed);
    const PlanReport undone = manager.run(payment(engine, "SELECT 1 FROM gate"));
    REQUIRE(undone.step("pay").effect == StepEffect::undone);
  }
  CHECK(bank.balances() == bank.everywhere(before + 10));
  crash_at("commit");
  CHECK(is_settled_at(15));

  kill_before_the_decision(*this);
  kill_in_a_plan(*this);
  bank[Engine::sqlite].query("CREATE TABLE gate (i INT)");
  CHECK(is_settled_at(20));
  bank[Engine::sqlite].query("DROP TABLE gate");
  CHECK(bank.balances(2).front() == held_before + 2);
  CHECK(database().query("SELECT id FROM flextx_steps").empty());
}

void ServerShop::exercise_each_log() {
  for (const Protocols& protocols : each_log()) {
    CAPTURE(protocols);
    use(protocols);
    exercise();
  }
}

void check_doctor_says(int status, const std::string& cause, const std::string& cure) {
  const Ran doctor = run_cli({"doctor"});
  CHECK_THAT(doctor.output, has(cause) && has(cure));
  CHECK(doctor.status == status);
}

}  // namespace flextx::test
