#include <atomic>

#include "tests/integration/plans/agency.hpp"
#include "tests/support/hooked/resource.hpp"

namespace flextx::test {
namespace {

TEST_CASE("an early step is visible and a held one is not while the plan waits") {
  const Engine held = GENERATE(from_range(all_engines));
  const bool commits = GENERATE(true, false);
  Bank bank;
  PlanBuilder builder("mixed");
  Balances meanwhile;
  for (const Engine engine : all_engines) {
    builder.add(engine == held ? held_deposit(engine) : early_deposit(engine));
    meanwhile.push_back(engine == held ? 100 : 105);
  }
  builder.add(outside("last", "look").after_success("postgres and mysql and sqlite"));
  Balances seen;
  std::size_t prepared = 0;
  StepLibrary library = common_code();
  library.define({"look"}, [&](StepContext&) {
    prepared = bank.prepared_count();
    // Without WAL, a prepared SQLite branch keeps readers out.
    for (const Engine engine : all_engines)
      seen.push_back(engine == held && held == Engine::sqlite
                         ? 100
                         : bank[engine].number("SELECT balance FROM accounts WHERE id = 1"));
    if (!commits) throw std::runtime_error("no");
  });
  const PlanReport report = Manager(bank.config(), std::move(library)).run(builder.build());
  CHECK(seen == meanwhile);
  CHECK(prepared == 1);
  CHECK(report.committed() == commits);
  CHECK(report.step(to_string(held)).effect == (commits ? StepEffect::committed : StepEffect::undone));
  CHECK(bank.balances() == bank.everywhere(commits ? 105 : 100));
  check_nothing_is_left(bank);
}

TEST_CASE("a step and its compensation can choose their isolation level") {
  Bank bank({Engine::postgres});
  const std::string isolate = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE";
  Step step("a");
  step.resource("postgres")
      .run(isolate)
      .run(Bank::deposit_sql(5))
      .compensate(isolate)
      .compensate(Bank::deposit_sql(-3));
  const Plan plan = PlanBuilder("p").add(step).add(outside("b", "fail").after_success("a")).build();
  CHECK_FALSE(Manager(bank.config(), common_code()).run(plan).committed());
  CHECK(bank.balances() == Balances{102});
}

TEST_CASE("a plan without compensations needs no table and can prepare twice in one database") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  Bank bank({engine});
  const Plan plan = PlanBuilder("p")
                        .add(held_deposit(engine))
                        .add(Step("b").resource(to_string(engine)).run(Bank::deposit_sql(1, 2)))
                        .build();
  CHECK(Manager().run(plan).committed());
  CHECK(bank.balances(1).at(0) + bank.balances(2).at(0) == 206);
  CHECK_FALSE(bank[engine].connect().succeeds("SELECT 1 FROM flextx_steps"));
}

TEST_CASE("results reach later steps and predicates and the step's own compensation") {
  const Engine engine = GENERATE(from_range(all_engines));
  Bank bank({engine});
  const std::string db = to_string(engine);
  const bool has_returning = engine != Engine::mysql || is_mariadb();
  const Plan plan =
      PlanBuilder("p")
          .add(Step("first")
                   .resource(db)
                   .run(has_returning ? "INSERT INTO transfers VALUES (:n) RETURNING id"
                                      : "INSERT INTO transfers VALUES (:n)")
                   .run(has_returning ? "SELECT :text AS echo" : "SELECT :text AS echo, :n AS id")
                   .compensate("DELETE FROM transfers WHERE id = :first.id"))
          .add(Step("second")
                   .resource(db)
                   .when("first.id = 7")
                   .run("UPDATE accounts SET balance = :first.id WHERE id = :account", 1))
          .build();
  const std::string text = "'); DROP TABLE accounts; -- :n";
  Manager manager;
  const PlanReport report = manager.run(plan, {{"n", 7}, {"text", text}, {"account", 1}});
  CHECK((report.step("first").results == Parameters{{"id", 7}, {"echo", text}}));
  CHECK(bank.balances() == bank.everywhere(7));
  CHECK(manager.run(plan, {{"n", 8}, {"text", ""}, {"account", 1}}).step("second").state ==
        StepState::not_started);
  CHECK(bank[engine].query("SELECT id FROM transfers") == Rows{{"7"}});
}

TEST_CASE("a step that lacks a result which its compensation needs fails before it commits") {
  const Bank bank({Engine::sqlite});
  const Plan plan =
      PlanBuilder("p").add(held_deposit(Engine::sqlite).compensate("SELECT :sqlite.id")).build();
  CHECK_THAT(Manager().run(plan).reason, has("returned no such column"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a compensation that misses the rows which it expects is not taken for done") {
  const Bank bank({Engine::sqlite}, "[timeouts]\ndelivery = \"10ms\"\n");
  const Plan plan = PlanBuilder("p")
                        .add(held_deposit(Engine::sqlite).compensate(Bank::deposit_sql(-5, 999), 1))
                        .add(outside("bad", "fail").after_success("sqlite"))
                        .build();
  CHECK_THAT(Manager(bank.config(), common_code()).run(plan).attention.at(0), has("expected 1 row, got 0"));
}

TEST_CASE("a statement that is blocked is cancelled by a vital failure or by a timeout") {
  const Engine engine = GENERATE(from_range(all_engines));
  const std::string cause = GENERATE("failure", "step", "plan");
  Bank bank({engine}, "[timeouts]\nlock = \"10m\"\n");
  const Client holder = bank[engine].connect();
  holder.query("BEGIN");
  holder.query(Bank::deposit_sql(1));
  PlanBuilder builder("p");
  builder.add(held_deposit(engine).timeout(cause == "step" ? 200ms : 0ms))
      .timeout(cause == "plan" ? 200ms : 0ms);
  if (cause == "failure") builder.add(outside("bad", "fail").retry({1, 200ms}));
  const PlanReport report = Manager(bank.config(), common_code()).run(builder.build());
  CHECK_THAT(report.reason, has(cause == "failure" ? "meant to fail" : "timed out after 200 ms"));
  holder.query("ROLLBACK");
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("code works in its step's transaction through execute and the native handles") {
  const Bank bank;
  StepLibrary library;
  library.define({"pay", 2}, [](StepContext& step) {
    step.execute("UPDATE accounts SET balance = balance + :n WHERE id = :id", {{"id", 1}});
    Client(Engine::postgres, step.postgres()).query(Bank::deposit_sql(10));
    return Parameters{{"paid", step.value("n")}};
  });
  library.define({"careless"}, [](StepContext& step) {
    Client(Engine::mysql, step.mysql()).query(Bank::deposit_sql(step.value("a.paid").integer()));
    try {
      step.execute("SELECT nonsense");
    } catch (const StatementError&) {  // Ignored: as careless code would.
    }
  });
  const Plan plan =
      PlanBuilder("p")
          .add(Step("a").resource("postgres").run(Code{"pay", 2}))
          .add(Step("b").resource("mysql").run(Code{"careless"}).after_success("a").vital(false))
          .build();
  const PlanReport report = Manager(bank.config(), std::move(library)).run(plan, {{"n", 3}});
  CHECK_THAT(report.step("b").error, has("nonsense"));
  CHECK(bank.balances() == Balances{113, 100, 100});
}

TEST_CASE("code sees the results of the steps that had succeeded when it began") {
  const Bank bank({Engine::postgres});
  std::atomic<bool> has_late_succeeded = false;
  StepLibrary library = common_code();
  library.define({"five"}, [](StepContext&) { return Parameters{{"n", 5}}; });
  library.define({"read"}, [&](StepContext& step) {
    eventually([&] { return has_late_succeeded.load(); });
    const auto look_up = [&](const char* name) -> Value {
      try {
        return step.value(name);
      } catch (const Error&) {
        return "unknown";
      }
    };
    return Parameters{{"sum", step.execute("SELECT :first.n + 2 * CAST(:spare.n AS INT)").rows.at(0).at(0)},
                      {"late", look_up("late.n")},
                      {"used", look_up("late.m")}};
  });
  library.define({"both"}, [](StepContext&) { return Parameters{{"n", 1}, {"m", 1}}; });
  const Plan plan = PlanBuilder("p")
                        .add(outside("first", "fail"))
                        .add(outside("spare", "five").instead_of("first"))
                        .add(Step("reader").resource("postgres").run(Code{"read"}).after_success("first"))
                        .add(outside("late", "both").after_success("first"))
                        .add(outside("last", "nothing").when("late.m = 1"))
                        .build();
  const auto on_progress = [&](const StepReport& step) {
    if (step.name == "last") has_late_succeeded = true;
  };
  const PlanReport report =
      Manager(bank.config(), std::move(library)).run(plan, {}, {.on_progress = on_progress});
  CAPTURE(report.reason);
  CHECK(report.step("reader").results == Parameters{{"sum", 15}, {"late", "unknown"}, {"used", nullptr}});
}

TEST_CASE("outside code keeps its key across attempts and is compensated if it may have happened") {
  const bool is_certain = GENERATE(true, false);
  const Bank bank({Engine::sqlite});
  std::vector<std::string> keys;
  StepLibrary library;
  library.define({"call"}, [&](StepContext& step) {
    keys.push_back(step.idempotency_key());
    is_certain ? throw Error("declined") : throw OutcomeUnknown("no answer");
  });
  library.define({"undo"}, [&](StepContext& step) { keys.push_back(step.idempotency_key()); });
  const Plan plan =
      PlanBuilder("p").add(Step("pay").run(Code{"call"}).compensate(Code{"undo"}).retry({1})).build();
  const std::string key = Manager(bank.config(), std::move(library)).run(plan).id + ".pay";
  CHECK(keys == (is_certain ? std::vector{key, key} : std::vector{key, key, key + ".undo"}));
}

TEST_CASE("a foreign switch takes part as a step that waits prepared") {
  const HookedResource foreign;
  const Bank bank({Engine::sqlite}, HookedResource::config());
  Manager manager(bank.config(), common_code());
  const Step step = Step("foreign").resource("hooked").run(Code{"nothing"});
  CHECK(manager.run(PlanBuilder("p").add(step).add(early_deposit(Engine::sqlite)).build()).committed());
  CHECK(foreign.history() == std::vector<std::string>{"start", "end", "prepare", "commit"});
  CHECK_THROWS_WITH(manager.run(PlanBuilder("p").add(Step(step).compensate(Code{"nothing"})).build()),
                    has("foreign switch"));
}

TEST_CASE("a plan that lacks a resource or a parameter or its code is refused before anything runs") {
  const Bank bank({Engine::sqlite});
  Manager manager;
  const auto run = [&](const Step& step) {
    return manager.run(PlanBuilder("p").add(early_deposit(Engine::sqlite)).add(step).build(),
                       {{"amuont", 1}});
  };
  CHECK_THROWS_AS(run(Step("b").resource("sqlight").run("SELECT 1")), PlanError);
  CHECK_THROWS_WITH(run(Step("b").resource("sqlight").run("SELECT 1")), has("the nearest is 'sqlite'"));
  CHECK_THROWS_WITH(run(early_deposit(Engine::sqlite, "b").compensate("SELECT :amount")),
                    has("'amount' is missing (there is 'amuont')"));
  CHECK_THROWS_WITH(run(Step("b").resource("sqlite").run("SELECT :sqlit.id")),
                    has("there is no step 'sqlit'"));
  CHECK_THROWS_WITH(run(Step("b").resource("sqlite").run("SELECT ?")), has("write parameters as :name"));
  CHECK_THROWS_WITH(run(Step("b").resource("sqlite").run("SELECT 1; SELECT 2")), has("write them as a list"));
  CHECK_THROWS_WITH(run(outside("b", "unknown")), has("'unknown' is not registered in version 1"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a failure callback can change the plan and the changes are reported") {
  const Bank bank({Engine::sqlite});
  Manager manager(bank.config(), common_code());
  const Plan plan = PlanBuilder("p")
                        .add(outside("a", "fail").retry({1000}))
                        .add(outside("spare", "nothing").instead_of("a"))
                        .build();
  const auto run = [&](const std::function<void(PlanRun&)>& change) {
    return manager.run(plan, {},
                       {.on_failure = [&](PlanRun& running, const StepReport& step, bool will_retry) {
                         if (step.attempts < 3 || !will_retry) return;
                         running.set_retry("a", {});
                         running.remove_contingent("spare");
                         change(running);
                       }});
  };
  const PlanReport plain = run([](PlanRun&) {});
  CHECK_FALSE(plain.committed());
  CHECK(plain.step("a").attempts == 3);
  CHECK(plain.changes.at(1) == "spare was removed");
  CHECK(run([](PlanRun& running) { running.set_vital("a", false); }).committed());
  CHECK(run([](PlanRun& running) { running.abort("enough"); }).reason == "enough");
  CHECK(run([](PlanRun& running) {
          running.add_contingent(held_deposit(Engine::sqlite).instead_of("a"));
        }).committed());
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("another thread can change a plan until it is decided") {
  const Bank bank({Engine::sqlite});
  Manager manager(bank.config(), common_code());
  PlanRun run = manager.submit(PlanBuilder("p")
                                   .add(early_deposit(Engine::sqlite))
                                   .add(outside("slow", "linger"))
                                   .add(outside("extra", "fail").vital(false))
                                   .build());
  REQUIRE(eventually([&] { return run.report().step("extra").state == StepState::failed; }));
  CHECK_FALSE(run.wait_for(0ms));
  CHECK_THROWS_WITH(run.set_vital("extre", true), has("did you mean 'extra'?"));
  CHECK_THROWS_WITH(run.add_contingent(outside("late", "missing").instead_of("slow")), has("not registered"));
  CHECK_THROWS_WITH(
      run.add_contingent(
          Step("cut").resource("sqlite").run("DELETE FROM accounts /* WHERE id = 1").instead_of("slow")),
      has("a comment is never closed"));
  run.set_vital("extra", true);
  CHECK(run.wait().reason == "extra: it was meant to fail");
  CHECK_THROWS_WITH(run.set_vital("extra", false), has("too late"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("partial results are committed only if the callback says so") {
  const bool keep = GENERATE(true, false);
  const Bank bank({Engine::postgres});
  std::vector<std::string> offered;
  const PlanReport report =
      Manager(bank.config(), common_code())
          .run(PlanBuilder("p")
                   .accept("postgres and car")
                   .add(outside("car", "fail"))
                   .add(held_deposit(Engine::postgres))
                   .build(),
               {}, {.on_partial_results = [&](const PlanReport&, const std::vector<std::string>& kept) {
                 offered = kept;
                 return keep;
               }});
  CHECK(offered == std::vector<std::string>{"postgres"});
  CHECK(report.committed() == keep);
  CHECK(bank.balances() == bank.everywhere(keep ? 105 : 100));
}

TEST_CASE("plans with one key run once however they are submitted") {
  const Bank bank({Engine::postgres});
  const Plan plan = PlanBuilder("p").add(early_deposit(Engine::postgres).run("SELECT :n AS n")).build();
  const auto run = [&](int n) { return Manager().run(plan, {{"n", n}}, {.key = "../order 1"}); };
  std::vector<std::future<PlanReport>> rivals(6);
  for (auto& rival : rivals) rival = std::async(std::launch::async, run, 1);
  int originals = 0;
  for (auto& rival : rivals) {
    const PlanReport report = rival.get();
    originals += report.repeated ? 0 : 1;
    CHECK(report.committed());
    CHECK(report.step("postgres").results.at("n") == 1);
  }
  CHECK(originals == 1);
  CHECK(run(1).repeated);
  CHECK_THROWS_WITH(run(2), has("other parameters; nothing was run"));
  CHECK(bank.balances() == bank.everywhere(105));
  check_nothing_is_left(bank);
}

TEST_CASE("many plans on the same rows from many threads all come out right") {
  const Bank bank;
  PlanBuilder builder("p");
  builder.add(held_deposit(Engine::postgres))
      .add(early_deposit(Engine::mysql))
      .add(early_deposit(Engine::sqlite));
  const Plan plan = builder.add(outside("check", "nothing").after_success("mysql").when("n > 1")).build();
  {
    Manager manager(bank.config(), common_code());
    const auto work = [&] {
      for (int i = 0; i < 12; ++i) std::ignore = manager.run(plan, {{"n", i % 4}});
    };
    std::vector<std::future<void>> threads(6);
    for (auto& thread : threads) thread = std::async(std::launch::async, work);
    for (auto& thread : threads) thread.get();
  }
  CHECK(bank.balances() == bank.everywhere(100 + (6 * 6 * 5)));
  check_nothing_is_left(bank);
}

}  // namespace
}  // namespace flextx::test
