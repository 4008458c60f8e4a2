// Plans that pass from one process to the next.
#include "tests/integration/operations/desk.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/plans.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

// flextx run has paid 5, and was retrying a step that needs the table "gate" when it got SIGTERM.
struct Deployment {
  Deployment() {
    const std::string plan = bank.scratch().write("plan.toml", R"(
name = "gated"
[[step]]
name = "pay"
resource = "sqlite"
run = "UPDATE accounts SET balance = balance + 5 WHERE id = 1"
compensate = "UPDATE accounts SET balance = balance - 5 WHERE id = 1"
[[step]]
name = "gate"
resource = "sqlite"
after_success = "pay"
run = "SELECT 1 FROM gate"
retry = { times = 100000, every = "200ms" }
)");
    Process program({FLEXTX_CLI, "run", plan});
    REQUIRE(eventually([&] { return has("failed").match(program.output()); }));
    kill(program.id(), SIGTERM);
    terminated = {program.wait(), program.output(), program.errors()};
  }

  void open_the_gate() { bank[Engine::sqlite].query("CREATE TABLE gate (n INT)"); }

  Bank bank{{Engine::sqlite}};
  Ran terminated{};
};

TEST_CASE_METHOD(Deployment, "flextx run leaves its plan to recovery when it is terminated") {
  CHECK(terminated.status == 3);
  CHECK_THAT(terminated.output, has("flextx recover goes on with it"));
  CHECK(bank.balances() == bank.everywhere(105));
  open_the_gate();
  CHECK_THAT(run_cli({"recover"}).output, has(") committed."));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a step that flextx run is terminated in has not failed but Ctrl-C there rolls the plan back") {
  const int signal = GENERATE(SIGTERM, SIGINT);
  CAPTURE(signal);
  Bank bank({Engine::postgres});
  const std::string plan = bank.scratch().write("plan.toml", R"(
name = "blocked"
[[step]]
name = "pay"
resource = "postgres"
run = "UPDATE accounts SET balance = balance + 5 WHERE id = 1"
compensate = "UPDATE accounts SET balance = balance - 5 WHERE id = 1"
[[step]]
name = "last"
resource = "postgres"
after_success = "pay"
run = "UPDATE accounts SET balance = balance + 5 WHERE id = 2"
)");
  const Client obstacle = bank[Engine::postgres].connect();
  obstacle.query("BEGIN; " + Bank::deposit_sql(0, 2));
  Process program({FLEXTX_CLI, "run", plan});
  REQUIRE(await_lock_waits(bank[Engine::postgres]));
  kill(program.id(), signal);
  CHECK(program.wait() == (signal == SIGTERM ? 3 : 1));
  obstacle.query("ROLLBACK");
  CHECK(run_cli({"recover"}).status == 0);
  for (const int account : {1, 2})
    CHECK(bank.balances(account) == bank.everywhere(signal == SIGTERM ? 105 : 100));
}

TEST_CASE_METHOD(Deployment,
                 "recover says what a plan waits for and returns although it is tried without end") {
  const Ran ran = run_cli({"recover", "--wait", "2"});
  CHECK(ran.status == 3);
  CHECK_THAT(ran.errors, has("waits for step 'gate'"));
  CHECK_THAT(ran.output, has("waits for step 'gate'") && has("--wait"));
  CHECK(bank.balances() == bank.everywhere(105));
  for (const char* bad : {"0", "1m", "-1", "86401", ""})
    CHECK(run_cli({"recover", "--wait", bad}).status == 2);
}

TEST_CASE_METHOD(Deployment, "a plan that recover is waiting for takes an operator's orders") {
  const std::string id = listed("waiting_plan");
  Process recovery({FLEXTX_CLI, "recover"});
  REQUIRE(eventually([&] { return has("waits for").match(recovery.errors()); }));
  CHECK(run_cli({"abort", id}).status == 0);
  CHECK(recovery.wait() == 0);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE_METHOD(Deployment,
                 "a manager that begins to close while it takes a plan over leaves that without complaint") {
  {
    tm::Engine engine(api::load_config(bank.config()), base::no_diagnostics);
    engine.begin_incarnation();
    tm::Plans& plans = engine.plans();
    tm::RecoveryReport report;
    CHECK(plans.adopt(report, tm::CopiedLog::distrust, [&](tm::Execution::Setup&) { plans.stop(); }).empty());
    CHECK(plans.adopt(report).empty());
    CHECK(report.left.empty());
  }
  open_the_gate();
  CHECK_THAT(run_cli({"recover"}).output, has(") committed."));
}

TEST_CASE("a plan that is over is listed as unproven only if one of its commits lacks proof") {
  const bool lacks_proof = GENERATE(true, false);
  CAPTURE(lacks_proof);
  const Bank bank({Engine::sqlite});
  {
    const auto log = tm::open_log(api::load_config(bank.config()));
    log->begin_incarnation();
    tm::Slots slots;
    tm::codec::put_definition(slots, {.name = "left", .steps = {{.name = "pay", .resource = "sqlite"}}});
    tm::codec::put_submission(slots, {}, "");
    tm::codec::put_plan_decision(slots, {PlanOutcome::committed});
    tm::codec::put_progress(slots, 0,
                            {.standing = {StepState::succeeded},
                             .effect = lacks_proof ? tm::flex::Effect::held : tm::flex::Effect::committed,
                             .retry_failures = lacks_proof ? 1U : 0U,
                             .branch = tm::flex::PreparedBranch{{log->incarnation(), 2}}});
    const auto journal = log->plans().journal(tm::PlanStore::JournalKind::sql);
    journal->sync(journal->put({log->incarnation(), 1}, slots));
  }
  const Ran list = run_cli({"list"});
  CHECK(list.status == 0);
  CHECK_THAT(list.output, has(lacks_proof ? "  unproven  " : "Nothing is unfinished."));
}

}  // namespace
}  // namespace flextx::test
