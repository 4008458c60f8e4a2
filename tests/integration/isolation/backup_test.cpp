#include <flextx/plan.hpp>

#include "tests/integration/isolation/helpers.hpp"
#include "tests/support/dump_tools.hpp"
#include "tests/support/replacement.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;

std::set<std::int64_t> totals_of(const Replacement& copy) {
  std::set<std::int64_t> all;
  for (const Database& database : copy.databases()) all.insert(database.number(deposits_so_far));
  return all;
}

void require_done(const Ran& ran) {
  INFO(ran.output << ran.errors);
  REQUIRE(ran.status == 0);
}

void check_refused(const Ran& ran, int status, const std::string& reason) {
  CHECK(ran.status == status);
  CHECK_THAT(ran.errors, has(reason));
}

TEST_CASE("a backup that is taken under traffic restores whole, with its keys and a log that works") {
  const Protocols protocols = GENERATE(from_range(every_log));
  CAPTURE(protocols);
  const DumpTools tools;
  const Bank bank(all_engines, "", protocols);
  const std::string backup = bank.scratch() / "backup";
  Manager manager;
  manager.transact({.key = "before"}, [&](Transaction& tx) { deposit_everywhere(bank, tx, 1, 9); });
  Traffic traffic(bank, manager);
  const int acknowledged = traffic.commits();
  require_done(run_cli({"backup", backup}));
  CHECK(fs::status(backup).permissions() == fs::perms::owner_all);

  // Beside the original, which goes on.
  const Replacement copy(bank);
  require_done(copy.restore(backup));
  REQUIRE(totals_of(copy).size() == 1);
  const std::int64_t restored = *totals_of(copy).begin();
  CHECK(restored > acknowledged);
  traffic.commits();
  traffic.stop();
  CHECK(bank.balances(1) == bank.everywhere(bank.balances(1).front()));

  require_done(run_cli({"recover", "--config", copy.config()}));
  Manager of_copy(copy.config());
  CHECK(of_copy.has_committed("before"));
  of_copy.transact(serializable, [&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  CHECK(totals_of(copy) == std::set{restored + 1});
}

TEST_CASE(
    "an unfinished plan comes along with its key and its markers, and ends once in the restored databases") {
  const DumpTools tools;
  Bank bank(both_servers, "", GENERATE(Protocols(), Protocols{Engine::postgres}));
  const std::string backup = bank.scratch() / "backup";
  const Plan plan =
      PlanBuilder("both")
          .add(Step("a").resource("postgres").run(Bank::deposit_sql(5)).compensate(Bank::deposit_sql(-5)))
          .add(Step("b")
                   .resource("mysql")
                   .after_success("a")
                   .run(Bank::deposit_sql(5))
                   .compensate(Bank::deposit_sql(-5)))
          .build();
  {
    // The first step is to commit, and the journal does not know yet.
    HeldWork work(bank, Engine::mysql, "UPDATE accounts",
                  [&](Manager& own) { std::ignore = own.run(plan, {}, {.key = "once"}); });
    require_done(run_cli({"backup", backup}));
    work.finish();
  }
  const Replacement copy(bank);
  const Ran restored = copy.restore(backup);
  require_done(restored);
  CHECK_THAT(restored.output, has("1 plan"));
  CHECK(totals_of(copy) == std::set<std::int64_t>{0, 5});
  require_done(run_cli({"recover", "--config", copy.config()}));
  CHECK(totals_of(copy) == std::set<std::int64_t>{5});
  std::ignore = Manager(copy.config()).run(plan, {}, {.key = "once"});
  CHECK(totals_of(copy) == std::set<std::int64_t>{5});
}

TEST_CASE("a backup is refused while a plan's step waits prepared, and leaves nothing behind") {
  const DumpTools tools;
  Bank bank(both_servers, impatient);
  HeldWork work(bank, Engine::mysql, "UPDATE accounts", [](Manager& own) {
    std::ignore = own.run(PlanBuilder("both")
                              .add(Step("a").resource("postgres").run(Bank::deposit_sql(1)))
                              .add(Step("b").resource("mysql").after_success("a").run(Bank::deposit_sql(1)))
                              .build());
  });
  check_refused(run_cli({"backup", bank.scratch() / "backup"}), 1, "is a plan's step, and is prepared there");
  CHECK(fs::is_empty(bank.scratch() / "backup"));
  work.finish();
}

TEST_CASE("a restore changes nothing if the backup is damaged or a database is not empty") {
  const DumpTools tools;
  const Bank bank;
  const fs::path backup = bank.scratch() / "backup";
  require_done(run_cli({"backup", backup}));
  check_refused(run_cli({"backup", backup}), 2, "is there already");
  const Replacement copy(bank);
  for (const Database& database : copy.databases()) {
    database.query("CREATE TABLE precious (id INTEGER)");
    check_refused(copy.restore(backup), 1,
                  to_string(database.engine()) + ": the database is not empty, as it has precious");
    database.query("DROP TABLE precious");
  }
  const auto check_damage = [&](const std::string& name, const std::function<void(std::string&)>& damage,
                                const char* reason) {
    const std::string whole = read_file(backup / name);
    std::string damaged = whole;
    damage(damaged);
    damaged.empty() ? void(fs::remove(backup / name)) : void(bank.scratch().write("backup/" + name, damaged));
    check_refused(copy.restore(backup), 2, reason);
    bank.scratch().write("backup/" + name, whole);
  };
  check_damage("manifest.json", &std::string::clear, "manifest.json is missing");
  check_damage("manifest.json", [](std::string& text) { text.resize(20); }, "is not what flextx wrote");
  check_damage("sqlite.sqlite", &std::string::clear, "sqlite.sqlite is missing");
  check_damage("postgres.pg_dump", &std::string::pop_back, " bytes instead of ");
  check_damage(
      "mysql.sql", [](std::string& text) { ++text.back(); }, "mysql.sql does not match its checksum");
  require_done(copy.restore(backup));
  CHECK(totals_of(copy) == std::set<std::int64_t>{0});
}

TEST_CASE("a backup of MySQL keeps the database's collation, and warns of what the dump may lose") {
  const DumpTools tools;
  Bank bank({Engine::mysql});
  const Database& original = bank[Engine::mysql];
  original.query("ALTER DATABASE COLLATE utf8mb4_bin");
  original.query("CREATE TABLE readings (level FLOAT)");
  if (is_mariadb()) {
    original.query("CREATE TABLE prices (n INTEGER) WITH SYSTEM VERSIONING SELECT 1 AS n");
    original.query("UPDATE prices SET n = 2");
  }
  const Ran ran = run_cli({"backup", bank.scratch() / "backup"});
  CHECK_THAT(ran.errors, has("six digits") && has("readings.level") && !has("may lack"));
  const Replacement copy(bank);
  require_done(copy.restore(bank.scratch() / "backup"));
  const Database& restored = copy.databases().front();
  CHECK(restored.query("SELECT @@collation_database") == Rows{{"utf8mb4_bin"}});
  if (is_mariadb()) CHECK(restored.number("SELECT COUNT(*) FROM prices FOR SYSTEM_TIME ALL") == 2);

  const User user(original);
  bank.configure(Bank::resource("mysql", user.url()));
  CHECK_THAT(run_cli({"backup", bank.scratch() / "other"}).errors,
             has("may lack triggers") && has("may lack routines"));
}

TEST_CASE("a backup refuses a missing file, and leaves nothing behind if it is interrupted") {
  Bank bank({Engine::postgres});
  const fs::path backup = bank.scratch() / "backup";
  const Scratch tools;
  fs::permissions(tools.write("pg_dump", "#!/bin/sh\nkill -INT $PPID\nexec sleep 600\n"),
                  fs::perms::owner_all);
  const Variable path("PATH", tools.path().string() + ":" + required_variable("PATH"));
  check_refused(run_cli({"backup", backup}), 1, "it was interrupted");
  CHECK(fs::is_empty(backup));
  bank.configure(Bank::resource("lite", "sqlite:typo.db?journal_mode=wal"));
  check_refused(run_cli({"backup", backup}), 1, "typo.db does not exist");
}

TEST_CASE("a restore leaves alone a configured database that is not in the backup") {
  Bank bank({Engine::sqlite});
  const std::string backup = bank.scratch() / "backup";
  require_done(run_cli({"backup", backup}));
  const Database later(Engine::sqlite);
  bank.configure(Bank::resource("sqlite", bank[Engine::sqlite].url()) + Bank::resource("later", later.url()));
  require_done(run_cli({"init"}));
  const std::string prefix =
      tm::Engine(api::load_config(bank.config()), base::no_diagnostics).coordinator().marker_prefix;
  later.query("INSERT INTO flextx_steps (id, results) VALUES ('" + prefix + "live', X'')");
  require_done(Replacement(bank).restore(backup));
  CHECK(later.number("SELECT COUNT(*) FROM flextx_steps") == 1);
}

TEST_CASE("a dump tool gets its password in its environment, and its failure fails the backup") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank({engine});
  REQUIRE(run_cli({"init"}).status == 0);
  const User user(bank[engine]);
  bank.configure(Bank::resource(to_string(engine), user.url()));
  const Scratch tools;
  for (const char* const name : {"pg_dump", "mariadb-dump", "mysqldump"}) {
    const char* const script = "#!/bin/sh\necho \"told $* and $PGPASSWORD$MYSQL_PWD.\" >&2\nexit 7\n";
    fs::permissions(tools.write(name, script), fs::perms::owner_all);
  }
  const Variable path("PATH", tools.path().string() + ":" + required_variable("PATH"));
  const Ran ran = run_cli({"backup", bank.scratch() / "backup"});
  check_refused(ran, 1, "ended with status 7: told ");
  CHECK_THAT(ran.errors, has(" and " + user.name() + ".") && !has("password=") && !has(":" + user.name()));
  CHECK(fs::is_empty(bank.scratch() / "backup"));
}

TEST_CASE("flextx snapshot lends a command its view, and tells where the servers' logs stand") {
  Bank bank(both_servers);
  const std::string script =
      bank.scratch().write("look", "psql -XAtq \"$1\" -c '" + Bank::deposit_sql(7) + "'\n" +
                                       R"(psql -XAtq "$1" -c "BEGIN ISOLATION LEVEL REPEATABLE READ" )" +
                                       R"(-c "SET TRANSACTION SNAPSHOT '$FLEXTX_POSTGRES_SNAPSHOT'" -c ")" +
                                       deposits_so_far + "\"\n");
  const Ran ran = run_cli({"snapshot", "--", "sh", "-e", script, bank[Engine::postgres].url()});
  require_done(ran);
  CHECK(ran.output == "0\n");
  const std::string marks = run_cli({"snapshot"}).output;
  CHECK_THAT(marks, has("FLEXTX_POSTGRES_RESTORE_POINT=flextx_") && has("FLEXTX_POSTGRES_LSN="));
  const bool has_binary_log = bank[Engine::mysql].number("SELECT @@log_bin") == 1;
  CHECK((marks.find("FLEXTX_MYSQL_BINLOG_POSITION=") != std::string::npos) == has_binary_log);
  check_refused(run_cli({"snapshot", "--", "false"}), 1, "false ended with status 1");
}

TEST_CASE("a backup of the first version restores") {
  const Scratch scratch;
  const std::string sample = FLEXTX_SOURCE_DIR "/tests/fixtures/v1/backup.tar.gz";
  REQUIRE(run({"tar", "-xf", sample, "-C", scratch.path()}).status == 0);
  const std::string config = scratch / "flextx.toml";
  require_done(run_cli({"restore", scratch / "backup", "--config", config}));
  CHECK(fs::path(*fs::directory_iterator(scratch / "log/shop.keys")).extension() == ".key");
  CHECK(run_cli({"exec", "a=SELECT SUM(n) FROM t", "--config", config}).output == "1\n");
}

}  // namespace
}  // namespace flextx::test
