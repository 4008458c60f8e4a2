// A script that has a BEGIN and a COMMIT of its own.
#include "tests/integration/scripts/clients.hpp"

namespace flextx::test {
namespace {

TEST_CASE("a wrapped script has the same effect as through the engine's own client") {
  const Engine engine = GENERATE(from_range(all_engines));
  const std::map<Engine, std::vector<std::pair<std::string, std::string>>> wrappers{
      {Engine::postgres,
       {{"start transaction read write, not deferrable;", "End Work And No Chain"},
        {"SET search_path = public; SELECT pg_catalog.set_config('a.b', '', false); BEGIN;",
         "COMMIT; RESET ALL;"}}},
      {Engine::mysql,
       {{"begin work;", "COMMIT WORK AND NO CHAIN NO RELEASE"},
        {"SET autocommit = 0; /*!40101 SET NAMES utf8mb4 */; START TRANSACTION;",
         "COMMIT; /*!40101 SET @a = 1 */; SET autocommit = 1;"}}},
      {Engine::sqlite,
       {{"BEGIN IMMEDIATE TRANSACTION;", "END;"},
        {"PRAGMA foreign_keys = OFF; /* a */ BEGIN; -- b", "COMMIT; PRAGMA foreign_keys = ON;"}}}};
  const std::string work =
      "\n" + Bank::deposit_sql(5) + "; SAVEPOINT a; " + Bank::deposit_sql(7) + "; ROLLBACK TO a;\n";
  Bank bank({engine});
  std::int64_t balance = Bank::opening_balance;
  for (const auto& [start, end] : wrappers.at(engine)) {
    const std::string script = (start + work).append(end);
    const Ran ours = exec_file(bank, engine, script);
    CAPTURE(engine, script, ours.errors);
    CHECK(ours.status == 0);
    CHECK(bank.balances() == bank.everywhere(balance += 5));
    CHECK(through_client(bank[engine], script).status == 0);
    CHECK(bank.balances() == bank.everywhere(balance += 5));
  }
}

TEST_CASE("the COMMIT of a wrapped script commits nothing if a later script fails") {
  Bank bank;
  std::vector<std::string> arguments{"exec"};
  for (const Engine engine : all_engines)
    arguments.push_back(to_string(engine) + "=BEGIN; " + Bank::deposit_sql(5) + "; COMMIT");
  arguments.emplace_back("sqlite=SELECT * FROM absent");
  CHECK(run_cli(arguments).status == 1);
  CHECK(bank.balances() == bank.everywhere(100));
  arguments.pop_back();
  CHECK(run_cli(arguments).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a script that would mean something else without its BEGIN and COMMIT is refused by line") {
  struct Case {
    Engine engine;
    std::string script;  // whose second line is at fault
    std::string why;
  };
  const std::string pay = Bank::deposit_sql(5) + ";";
  const std::vector<Case> cases{
      {Engine::postgres, "BEGIN; " + pay + " COMMIT;\nBEGIN; COMMIT", "a second transaction"},
      {Engine::postgres, "BEGIN; " + pay + "\nABORT", "--dry-run"},
      {Engine::postgres, "BEGIN; COMMIT;\n" + pay, "after the COMMIT on line 1"},
      {Engine::postgres, "BEGIN; " + pay + "\nCOMMIT AND CHAIN", "from 'AND' on"},
      {Engine::postgres, "\nBEGIN ISOLATION LEVEL SERIALIZABLE; COMMIT", "--isolation serializable"},
      {Engine::postgres, "\nBEGIN READ ONLY; " + pay + " COMMIT", "--isolation snapshot"},
      {Engine::postgres, "\nBEGIN DEFERRABLE; COMMIT", "from 'DEFERRABLE' on"},
      {Engine::postgres, "\nSET default_transaction_read_only = on; BEGIN; COMMIT", "before the BEGIN"},
      {Engine::postgres, "\nSET LOCAL lock_timeout = 1; BEGIN; COMMIT", "before the BEGIN"},
      {Engine::mysql, "\nSET SESSION TRANSACTION READ ONLY; BEGIN; COMMIT", "before the BEGIN"},
      {Engine::mysql, "\nSTART TRANSACTION /*!40100 WITH CONSISTENT SNAPSHOT */; COMMIT", "snapshot"},
      {Engine::mysql, pay + "\nCOMMIT", "has no BEGIN"},
      {Engine::mysql, "BEGIN; COMMIT;\nSET @a = SLEEP(0)", "after the COMMIT"},
      // This fault is met only when the statements before it have run.
      {Engine::mysql, "SET sql_mode = 'ANSI';\nBEGIN; SELECT '\\\\'; " + pay, "cut short"},
      {Engine::sqlite, "\nBEGIN TRANSACTION; " + pay, "cut short"},
      {Engine::sqlite, "BEGIN; " + pay + "\nROLLBACK; -- due to errors", "rolls its transaction back"},
      {Engine::sqlite, "\n" + pay + "\nBEGIN; COMMIT", "before the BEGIN on line 3"},
      {Engine::sqlite, "BEGIN; COMMIT;\nPRAGMA user_version = 2", "after the COMMIT"}};
  const Bank bank;
  for (const auto& [engine, script, why] : cases) {
    CAPTURE(engine, script);
    const Ran ran = exec_file(bank, engine, script);
    CHECK(ran.status == 2);
    CHECK_THAT(ran.errors, has("script.sql:2: ") && has(why));
  }
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a BEGIN may name the level that exec was given") {
  const Bank bank({Engine::postgres});
  CHECK(run_cli({"exec", "--isolation", "repeatable_read",
                 "postgres=BEGIN ISOLATION LEVEL REPEATABLE READ; SHOW transaction_isolation; COMMIT"})
            .output == "repeatable read\n");
  CHECK(run_cli({"exec", "--isolation", "snapshot",
                 "postgres=BEGIN READ ONLY; SHOW transaction_read_only; COMMIT"})
            .output == "on\n");
}

TEST_CASE("the next script for a resource meets the session as a wrapped script would have left it") {
  const Bank bank({Engine::postgres});
  const std::string show = "postgres=SHOW lock_timeout";
  CHECK(run_cli({"exec", "postgres=BEGIN; COMMIT; SET lock_timeout = 7", show}).output == "7ms\n");
  CHECK_THAT(run_cli({"exec", "postgres=BEGIN; SET LOCAL lock_timeout = 7; COMMIT", show}).errors,
             has("postgres, line 1: this would outlast the script's COMMIT"));
}

TEST_CASE("DDL is atomic on PostgreSQL and on SQLite alone and the error on MySQL says so") {
  Bank bank;
  const std::string create = "=CREATE TABLE t (i INT)";
  const Ran refused = run_cli({"exec", "postgres" + create, "sqlite" + create, "mysql" + create});
  CHECK(refused.status == 1);
  CHECK_THAT(refused.errors, has("MySQL and MariaDB") && has("PostgreSQL can, and so can SQLite"));
  CHECK(run_cli({"exec", "postgres" + create, "sqlite" + create}).status == 1);
  for (const Database& database : bank.databases())
    CHECK_FALSE(database.connect().succeeds("SELECT * FROM t"));
  CHECK(run_cli({"exec", "postgres" + create, "mysql=" + Bank::deposit_sql(5)}).status == 0);
  CHECK(run_cli({"exec", "sqlite" + create, "postgres=SELECT * FROM t"}).status == 0);
}

}  // namespace
}  // namespace flextx::test
