// What flextx exec, execute and a plan do with SQL that is hard to read.
#include <flextx/flextx.hpp>

#include "tests/integration/scripts/clients.hpp"

namespace flextx::test {
namespace {

using namespace std::string_literals;

TEST_CASE("a script with text that would be lost is refused with its file and line before anything runs") {
  const auto [engine, text] =
      GENERATE(table<Engine, std::string>({{Engine::postgres, "/* from import/*.csv */"},
                                           {Engine::postgres, "SELECT E'\\';"},
                                           {Engine::mysql, "/* from import"},
                                           {Engine::mysql, "SELECT '\\';"},
                                           {Engine::sqlite, "/* from import"},
                                           {Engine::sqlite, "\0"s}}));
  CAPTURE(engine, text);
  Bank bank;
  bank[Engine::postgres].query("CREATE SEQUENCE runs");
  const Ran ran = exec_file(bank, engine, "SELECT 1;\n" + text + "\n" + Bank::deposit_sql(-5) + ";\n",
                            {"postgres=" + Bank::deposit_sql(5) + "; SELECT nextval('runs')"});
  CHECK(ran.status == 2);
  CHECK_THAT(ran.errors, has("script.sql:2: "));
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank[Engine::postgres].number("SELECT nextval('runs')") == 1);
}

TEST_CASE("a statement that fails is named by its line even if it has no word") {
  const Engine engine = GENERATE(from_range(all_engines));
  Bank bank({engine});
  for (const char* const text : {"100", "'text'", "SELECT *\nFROM absent"}) {
    const Ran ran = exec_file(bank, engine, Bank::deposit_sql(5) + ";\r\n/* a\r\nb */ " + text + ";\r\n");
    CHECK(ran.status == 1);
    CHECK_THAT(ran.errors, has("(statement 2, at ") && has("script.sql:3)"));
  }
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("blocks and slices run") {
  Bank bank({Engine::postgres, Engine::mysql});
  CHECK(run_cli({"exec",
                 "postgres=CREATE FUNCTION five() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 5; END; "
                 "SELECT five()",
                 "postgres=SELECT (ARRAY[1,2,3,4])[abs(-2):n] FROM (SELECT 3 n) s"})
            .output == "5\n{2,3}\n");
  const Ran ran =
      run_cli({"exec", "--set", "n=3",
               "mysql=BEGIN NOT ATOMIC SET @a = :n; `b`:BEGIN SET @a = @a + 1; END; END; SELECT @a"});
  CHECK_THAT(is_mariadb() ? ran.output : ran.errors, has(is_mariadb() ? "4\n" : "syntax"));
}

TEST_CASE("a script is divided in the quoting mode that its session has") {
  Bank bank({Engine::postgres, Engine::mysql});
  const Database& postgres = bank[Engine::postgres];
  postgres.query("ALTER DATABASE " + postgres.name() + " SET standard_conforming_strings = off");
  CHECK(run_cli({"exec", R"(postgres=SELECT 'a\';'; SET standard_conforming_strings = on)",
                 R"(postgres=SELECT 'b\'; SELECT ';')"})
            .output == "a';\nb\\\n;\n");
  CHECK(run_cli({"exec", R"(mysql=SELECT "a\";"; SET sql_mode = 'ANSI'; SELECT 'b\';' AS "\"; SELECT 2)",
                 R"(mysql=/*!40101 SET sql_mode = 'NO_BACKSLASH_ESCAPES' */; SELECT 'c\'; SELECT ';')"})
            .output == "a\";\nb';\n2\nc\\\n;\n");
  // This fault can be seen only once the mode has changed.
  const Ran late = run_cli(
      {"exec", "mysql=" + Bank::deposit_sql(5) + "; SET sql_mode = 'NO_BACKSLASH_ESCAPES';\nSELECT '\\''"});
  CHECK(late.status == 2);
  CHECK_THAT(late.errors, has("rolled back: mysql, line 2: the quote ' is never closed"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a script reads the same however it was saved") {
  const Engine engine = GENERATE(from_range(all_engines));
  Bank bank({engine});
  const auto saved = [](const std::string& line_end, const std::string& mark, const std::string& padding) {
    std::string bytes = mark;
    for (const char c : "-- a\nSELECT length('b\nc');\n-- d\nSELECT 4;\n"s) {
      for (const char byte : c == '\n' ? line_end : std::string(1, c)) bytes.append(1, byte).append(padding);
    }
    return bytes;
  };
  for (const std::string& bytes :
       {saved("\r\n", "\xEF\xBB\xBF", ""), saved("\r", "", ""), saved("\r\n", "\xFF\xFE", "\0"s)})
    CHECK(exec_file(bank, engine, bytes).output == "3\n4\n");
}

TEST_CASE("execute and a plan run all of a text or none of it") {
  const Engine engine = GENERATE(from_range(all_engines));
  const std::string resource = to_string(engine);
  Bank bank({engine});
  Manager manager;
  for (const std::string& rest : {" /* one\n AND 1 = 0"s, "; /* one\n DELETE FROM accounts"s, "\0 AND 1 = 0"s,
                                  "; ; DELETE FROM accounts"s, "; 1"s, "; -- a\n'b'"s, " /*! AND 1 = 0"s}) {
    CAPTURE(engine, rest);
    const std::string sql = Bank::deposit_sql(5) + rest;
    CHECK_THROWS_AS(manager.transact([&](Transaction& tx) { tx.execute(resource, sql); }), Error);
    if (rest.find("/*") == std::string::npos) continue;
    PlanBuilder plan("refund");
    plan.add(Step("pay").resource(resource).run(Bank::deposit_sql(-5)).compensate(sql));
    CHECK_THROWS_WITH(manager.run(plan.build()), has("a comment is never closed"));
  }
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a pragma that SQLite would ignore in a transaction is refused") {
  Bank bank({Engine::sqlite});
  const Ran ran = run_cli({"exec", "sqlite=PRAGMA foreign_keys = ON; DELETE FROM accounts"});
  CHECK(ran.status == 2);
  CHECK_THAT(ran.errors, has("set foreign_keys in the URL"));
  CHECK(run_cli({"exec", "sqlite=PRAGMA foreign_keys = 0; PRAGMA foreign_keys"}).output == "0\n");
}

TEST_CASE("no row or error can drive the terminal") {
  Bank bank({Engine::sqlite});
  const std::string select = "sqlite=SELECT 'é' || char(27, 155, 127) || CAST(x'9B' AS TEXT)";
  CHECK(run_cli({"exec", select}).output == "é   �\n");
  CHECK_THAT(run_cli({"exec", "--json", select}).output, has(R"("é\u001b\u009b\u007f�")"));
  CHECK_THAT(run_cli({"exec", "sqlite=SELECT * FROM [a\x1B\xC2\x9B\x9B]"}).errors,
             has("no such table: a  �"));
  CHECK_THAT(run_cli({"exec", "sqlite=@a\x1B\xC2\x9B.sql"}).errors, has("a  .sql: cannot read"));
}

TEST_CASE("a script's notices are shown and cannot drive the terminal") {
  Bank bank({Engine::postgres});
  const Ran ran =
      run_cli({"exec", R"(postgres=DO $$BEGIN RAISE NOTICE E'a\x1B[2J'; RAISE WARNING E'b\u009B2J'; END$$)"});
  CHECK(ran.status == 0);
  CHECK_THAT(ran.errors, has("a [2J") && has("b 2J"));
}

}  // namespace
}  // namespace flextx::test
