#include "tests/integration/plans/agency.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/proxy.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

// Submits a plan, and is killed when the named step has failed twice.
void crash_at(const std::string& step, const Bank& bank, const Plan& plan,
              StepLibrary (*library)() = common_code, const std::string& key = "") {
  Process application([&] {
    const auto die = [&](const StepReport& report) {
      if (report.name == step && !report.error.empty()) raise(SIGKILL);
    };
    const auto on_failure = [&](PlanRun& run, const StepReport& report, bool) {
      run.set_retry(report.name, {1000, 10ms});
      // By its next failure, the change is in the log.
      if (report.attempts > 1) die(report);
    };
    return Manager(bank.config(), library()).run(plan, {}, {.key = key, .on_failure = on_failure}).committed()
               ? 0
               : 1;
  });
  REQUIRE(application.wait() == killed);
}

// It fails until the table exists.
Step gate(Engine engine) {
  return Step("gate").resource(to_string(engine)).run("SELECT 1 FROM gate").compensate("SELECT 1");
}

TEST_CASE("flextx recover finishes a SQL plan with its prepared steps and results and logged changes") {
  const Engine held = GENERATE(from_range(all_engines));
  const bool commits = GENERATE(true, false);
  Bank bank;
  PlanBuilder builder("trip");
  Engine other{};
  for (const Engine engine : all_engines) {
    const std::string name = to_string(engine);
    Step step = held_deposit(engine).run("SELECT 5 AS paid");
    if (engine != held)
      step.compensate("UPDATE accounts SET balance = balance - :" + name + ".paid WHERE id = 1");
    if (engine != held) other = engine;
    builder.add(step);
  }
  builder.add(gate(other).after_success("postgres and mysql and sqlite"));
  builder.add(Step("last")
                  .resource(to_string(other))
                  .after_success("gate")
                  .run("INSERT INTO transfers VALUES (:" + to_string(held) + ".paid)", commits ? 1 : 2));
  crash_at("gate", bank, builder.build());
  CHECK(bank.prepared_count() == 1);
  CHECK_THAT(run_cli({"doctor"}).output, has("left plans"));

  bank[other].query("CREATE TABLE gate (n INT)");
  const Ran recovery = run_cli({"recover"});
  CAPTURE(recovery.output, recovery.errors);
  CHECK(recovery.status == 0);
  CHECK_THAT(recovery.output,
             has("Plan trip (") && has(commits ? ") committed." : ") rolled back: last: expected 2 rows"));
  CHECK(bank.balances() == bank.everywhere(commits ? 105 : 100));
  CHECK(bank[other].query("SELECT id FROM transfers") == (commits ? Rows{{"5"}} : Rows{}));
  // MariaDB may need a second look to prove a commit.
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && plan_files(bank) == 0; }));
  check_nothing_is_left(bank);
}

TEST_CASE("a plan whose code is missing is reported and kept until a program has that version") {
  Bank bank({Engine::postgres, Engine::sqlite});
  const Plan plan = PlanBuilder("trip")
                        .add(held_deposit(Engine::postgres))
                        .add(outside("call", "nothing"))
                        .add(gate(Engine::sqlite).after_success("postgres and call"))
                        .build();
  crash_at("gate", bank, plan, common_code, "order");
  bank[Engine::sqlite].query("CREATE TABLE gate (n INT)");

  const Ran recovery = run_cli({"recover", "--json"});
  CHECK(recovery.status == 3);
  CHECK_THAT(recovery.output,
             has("waiting_plan") && has("the code 'nothing' is not registered in version 1"));
  StepLibrary newer;
  newer.define({"nothing", 2}, [](StepContext&) {});
  std::ignore = Manager(bank.config(), std::move(newer));
  CHECK(bank.prepared_count() == 1);

  const PlanReport again = Manager(bank.config(), common_code()).run(plan, {}, {.key = "order"});
  CHECK(again.repeated);
  CHECK(again.committed());
  CHECK(bank.balances() == Balances{105, 100});
  check_nothing_is_left(bank);
}

TEST_CASE("a running manager takes over the plan of a process that dies and of a manager that closes") {
  const bool dies = GENERATE(true, false);
  Bank bank({Engine::mysql, Engine::sqlite});
  const Plan plan = PlanBuilder("trip")
                        .add(held_deposit(Engine::mysql))
                        .add(gate(Engine::sqlite).after_success("mysql").retry({1000, 10ms}))
                        .build();
  const Manager survivor;
  if (dies) {
    crash_at("gate", bank, plan);
  } else {
    std::optional<Manager> manager(std::in_place);
    const PlanRun run = manager->submit(plan);
    REQUIRE(eventually([&] { return run.report().step("gate").attempts > 1; }));
    manager.reset();
    CHECK_THROWS_AS(run.wait(), OutcomeUnknown);
  }
  CHECK(bank.prepared_count() == 1);
  bank[Engine::sqlite].query("CREATE TABLE gate (n INT)");
  CHECK(eventually([&] { return bank.balances() == Balances{105, 100} && plan_files(bank) == 0; }));
}

// Each manager is closed once its plans have prepared a step and failed at the gate.
void leave_plans_at_gate(int managers, int plans_each, std::chrono::milliseconds pause) {
  const Plan plan = PlanBuilder("p")
                        .add(Step("note").resource("postgres").run("INSERT INTO transfers VALUES (:id)"))
                        .add(gate(Engine::postgres).after_success("note").retry({1000, pause}))
                        .build();
  std::vector<Manager> all(static_cast<std::size_t>(managers));
  for (int id = 0; Manager & manager : all) {
    for (int i = 0; i < plans_each; ++i) {
      const PlanRun run = manager.submit(plan, {{"id", ++id}});
      REQUIRE(eventually([&] { return !run.report().step("gate").error.empty(); }));
    }
  }
}

TEST_CASE("plans that are taken over together share their scans") {
  constexpr int plans = 30;
  Bank bank({Engine::postgres});
  leave_plans_at_gate(1, plans, 200ms);
  bank[Engine::postgres].query("CREATE TABLE gate (n INT)");

  std::atomic<int> scans = 0;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    if (request.find("SELECT gid FROM") != std::string::npos) ++scans;
    return Proxy::Action::pass;
  });
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url_at(proxy.port())) +
                 "[plans]\nworkers = 2\n");
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank[Engine::postgres].number("SELECT COUNT(*) FROM transfers") == plans);
  CHECK(scans > 0);
  CHECK(scans < plans / 2);
}

TEST_CASE("one reading of the journals serves for the prepared steps of many dead processes") {
  Bank bank({Engine::postgres});
  leave_plans_at_gate(4, 1, 1h);
  tm::Engine engine(api::load_config(bank.config()), base::no_diagnostics);
  int readings = 0;
  tm::StatusOracle oracle(engine.coordinator(), [&] {
    ++readings;
    return engine.plans().prepared_steps();
  });
  for (const tm::Uuid& dead : engine.coordinator().log.dead_incarnations())
    REQUIRE(oracle.fence_and_read(dead));
  const std::vector<xa::Xid> prepared = bank[Engine::postgres].prepared();
  REQUIRE(prepared.size() == 4);
  for (const xa::Xid& xid : prepared)
    CHECK(oracle.status(tm::parse_xid(xid).value().transaction) == tm::TransactionStatus::live);
  CHECK(readings == 1);
}

TEST_CASE("a plan that only waits for a retry is found idle without any wait") {
  const Bank bank({Engine::postgres});
  leave_plans_at_gate(1, 3, 1h);
  tm::Engine engine(api::load_config(bank.config()), base::no_diagnostics);
  engine.begin_incarnation();
  tm::RecoveryReport report;
  const auto plans = engine.plans().adopt(report);
  REQUIRE(plans.size() == 3);
  for (const auto& plan : plans)
    CHECK(eventually([&] { return plan->wait_while_busy(base::Instant(), 1s); }));
}

TEST_CASE("a step that is committed by hand after its plan's last scan is a heuristic outcome of an abort") {
  Bank bank({Engine::postgres}, "[plans]\nworkers = 1\n");
  leave_plans_at_gate(1, 1, 1h);
  tm::Engine engine(api::load_config(bank.config()), base::no_diagnostics);
  engine.begin_incarnation();
  tm::RecoveryReport report;
  const auto plan = engine.plans().adopt(report).at(0);
  REQUIRE(plan->wait_while_busy(base::deadline_in(60s), 1s));
  bank[Engine::postgres].finish_by_hand(bank[Engine::postgres].prepared().at(0), true);
  plan->abort("it is not wanted");
  plan->wait();
  CHECK_THAT(plan->report().attention.at(0), has("committed"));
}

TEST_CASE("a step in the log's own database cannot commit once its process has been fenced") {
  Bank bank({Engine::postgres}, "", {Engine::postgres});
  const Database& database = bank[Engine::postgres];
  database.query("CREATE SEQUENCE attempts");
  bool has_fenced = false;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    const bool is_commit_of_step = request.find("SELECT '', NULL") != std::string::npos;
    if (is_commit_of_step && !std::exchange(has_fenced, true)) {
      database.query("UPDATE flextx_runs SET seized = 1");
      end_connection(
          database,
          database
              .query("SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' "
                     "AND mode = 'ExclusiveLock' AND datname = current_database()")
              .at(0)
              .at(0));
    }
    return Proxy::Action::pass;
  });
  bank.configure(Bank::resource("postgres", database.url_at(proxy.port())));
  const Step step = Step("note")
                        .resource("postgres")
                        .run("INSERT INTO transfers VALUES (nextval('attempts'))")
                        .compensate("SELECT 1");
  Manager manager;
  CHECK_THROWS_AS(manager.run(PlanBuilder("p").add(step).build()), OutcomeUnknown);
  REQUIRE(eventually([&] { return !database.query("SELECT id FROM transfers").empty(); }));
  CHECK(database.query("SELECT id FROM transfers") == Rows{{"2"}});
}

TEST_CASE("an append to a table log's journal takes one request and cannot land after a later write") {
  Bank bank({Engine::postgres}, "", {Engine::postgres});
  const Database& database = bank[Engine::postgres];
  const auto frames = [&] { return database.query("SELECT id FROM flextx_log WHERE id LIKE '%/frame/%'"); };
  std::atomic<int> requests = 0;
  std::atomic<bool> cuts = false;
  std::promise<std::string> delayed;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    ++requests;
    if (!cuts.exchange(false)) return Proxy::Action::pass;
    const std::size_t key = request.find("('") + 2;
    delayed.set_value(request.substr(key, request.find('\'', key) - key));
    return Proxy::Action::cut;
  });
  bank.configure(Bank::resource("postgres", database.url_at(proxy.port())));
  auto log = tm::open_log(api::load_config(bank.config()), base::system_files());
  auto journal = log->plans().journal(tm::PlanStore::JournalKind::sql);
  const tm::TransactionId plan{log->incarnation(), 1};
  journal->sync(journal->put(plan, {{0, "first"}}));
  requests = 0;
  journal->sync(journal->put(plan, {{0, "second"}}));
  CHECK(requests == 1);

  cuts = true;
  CHECK_THROWS(journal->sync(journal->put(plan, {{0, "delayed"}})));
  const std::vector<std::string> delayed_key{delayed.get_future().get()};
  journal->sync(journal->put(plan, {{0, "last"}}));
  CHECK(std::ranges::count(frames(), delayed_key) == 1);
  CHECK(log->plans().read_all() == tm::StoredPlans{{plan, {{0, "last"}}}});

  journal->erase(plan);
  journal.reset();
  log.reset();
  CHECK(std::ranges::count(frames(), delayed_key) == 1);
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.leftovers().empty());
}

TEST_CASE("a compensation that keeps failing needs attention and is never dropped") {
  const Engine engine = GENERATE(from_range(all_engines));
  Bank bank({engine}, "[timeouts]\ndelivery = \"100ms\"\n");
  const std::string db = to_string(engine);
  const Plan plan = PlanBuilder("trip")
                        .add(early_deposit(engine).compensate("INSERT INTO refunds VALUES (1)"))
                        .add(Step("bad").resource(db).run("SELECT 1", 2).after_success(db))
                        .build();
  const auto check_recovery_shows_it = [] {
    const Ran recovery = run_cli({"recover", "--json"});
    CHECK(recovery.status == 3);
    CHECK_THAT(run_cli({"doctor"}).output, has("stuck plan"));
    CHECK_THAT(recovery.output,
               has("stuck_plan") && has("compensation that keeps failing") && has("refunds"));
  };
  {
    Manager manager;
    const PlanReport report = manager.run(plan);
    CHECK(report.outcome == PlanOutcome::rolled_back);
    CHECK_FALSE(report.finished);
    CHECK_THAT(report.attention.at(0), has("compensation that keeps failing"));
    check_recovery_shows_it();
  }
  check_recovery_shows_it();
  CHECK(bank.balances() == bank.everywhere(105));

  bank[engine].query("CREATE TABLE refunds (n INT)");
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank[engine].number("SELECT COUNT(*) FROM refunds") == 1);
  check_nothing_is_left(bank);
}

TEST_CASE("markers stay in one table whatever a step does to its session") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  Bank bank({engine});
  const bool is_postgres = engine == Engine::postgres;
  const Plan plan = PlanBuilder("p")
                        .add(early_deposit(engine).run(is_postgres ? "SET search_path = nowhere"
                                                                   : "USE information_schema"))
                        .build();
  CHECK(Manager().run(plan).committed());
  check_nothing_is_left(bank);
  if (!is_postgres) return;
  bank[engine].query("CREATE SCHEMA other; CREATE TABLE other.flextx_steps (LIKE flextx_steps)");
  CHECK_THAT(Manager().run(plan).reason, has("use a role that may write to only one"));
}

TEST_CASE("a prepared step that an administrator has rolled back takes its plan with it") {
  Bank bank({Engine::postgres, Engine::sqlite});
  crash_at("gate", bank,
           PlanBuilder("trip")
               .add(held_deposit(Engine::postgres))
               .add(early_deposit(Engine::sqlite))
               .add(gate(Engine::sqlite).after_success("postgres and sqlite"))
               .build());
  bank[Engine::postgres].finish_by_hand(bank[Engine::postgres].prepared().at(0), false);
  CHECK_THAT(run_cli({"recover"}).output, has("rolled back: postgres: its prepared branch has disappeared"));
  CHECK(bank.balances() == bank.everywhere(100));
  check_nothing_is_left(bank);
}

TEST_CASE("a damaged plan file is reported and its prepared steps are left alone") {
  Bank bank({Engine::postgres, Engine::sqlite});
  crash_at("gate", bank,
           PlanBuilder("trip")
               .add(held_deposit(Engine::postgres))
               .add(gate(Engine::sqlite).after_success("postgres"))
               .build());
  for (const auto& file : std::filesystem::directory_iterator(bank.log_directory())) {
    if (file.path().extension() == ".plans")
      bank.scratch().write("log" / file.path().filename(), read_file(file).replace(70, 4, "????"));
  }
  const Ran recovery = run_cli({"recover"});
  CHECK(recovery.status == 3);
  CHECK_THAT(recovery.output, has(".plans: it is damaged"));
  CHECK(bank.prepared_count() == 1);
}

}  // namespace
}  // namespace flextx::test
