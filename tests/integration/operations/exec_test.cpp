// exec, and the help.
#include "tests/integration/operations/desk.hpp"

namespace flextx::test {
namespace {

TEST_CASE("exec commits statements from arguments and files as one") {
  Bank bank;
  const std::string pay = "UPDATE accounts SET balance = balance + :n WHERE id = 1";
  const auto file = bank.scratch().write("pay.sql", "\xEF\xBB\xBF-- it's; a comment\r\n" + pay +
                                                        ";\r\nSELECT ';', NULL, 2.5e0;\r\n-- the end\r\n");
  const Ran ran = run_cli({"exec", "postgres=" + pay, "mysql=@" + file.string(),
                           "sqlite=" + pay + "; SELECT :t", "--set", "n=7", "--text", "t=');--"});
  CHECK(ran.status == 0);
  CHECK(ran.output == ";\t\t2.5\n');--\n");
  CHECK(bank.balances() == bank.everywhere(107));
  CHECK(run_cli({"exec", "mysql=/*!40101 SET @a = 1 */; /*M! SET @b = 2 */; SELECT @a, @b"}).output ==
        (is_mariadb() ? "1\t2\n" : "1\t\n"));
  CHECK_THAT(run_cli({"exec", "--json",
                      "sqlite=CREATE TRIGGER t AFTER DELETE ON accounts BEGIN SELECT 1; END; SELECT 1 AS a"})
                 .output,
             has(R"("outcome":"committed")") && has(R"("columns":["a"],"rows":[[1]])"));
}

TEST_CASE("exec leaves nothing behind when a statement or its input is bad") {
  const auto [last, status, complaint] = GENERATE(table<std::string, int, std::string>(
      {{"mysql=SELECT 1; INSERT INTO accounts VALUES (1, 0)", 1, "(statement 2)"},
       {"mysql=CREATE TABLE t (i INT)", 1, "run DDL"},
       {"mysql=SELECT :missing", 2, "no such parameter"},
       {"postgres=COMMIT", 2, "postgres, line 1: this COMMIT has no BEGIN"},
       {"mysqk=SELECT 1", 2, "did you mean 'mysql'"},
       {"mysql=@/nonexistent.sql", 2, "cannot read the SQL file"},
       {"mysql= -- nothing", 2, "there is no statement"},
       {"SELECT 1", 2, "RESOURCE=SQL"}}));
  CAPTURE(last);
  Bank bank(both_servers);
  const Ran ran = run_cli({"exec", "postgres=" + Bank::deposit_sql(1) + " RETURNING balance", last});
  CHECK(ran.status == status);
  CHECK(ran.output.empty());
  CHECK_THAT(ran.errors, has(complaint));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("each command has its own help and the man page has every command and option") {
  const std::string manual = read_file(FLEXTX_SOURCE_DIR "/packaging/flextx.1");
  std::istringstream lines(run_cli({"--help"}).output);
  std::size_t commands = 0;
  for (std::string line; std::getline(lines, line) && line != "Options:";) {
    if (!line.starts_with("  ")) continue;
    const std::string name = line.substr(2, line.find(' ', 2) - 2);
    ++commands;
    CHECK_THAT(manual, has(".SS " + name));
    std::istringstream words(run_cli({name, "--help"}).output);
    for (std::string word; words >> word;) {
      if (word.starts_with("--")) CHECK_THAT(manual, has("\\-\\-" + word.substr(2, word.find('-', 2) - 2)));
    }
  }
  CHECK(commands == 18);
  CHECK(run_cli({"--version"}).output.starts_with("flextx 1."));
}

}  // namespace
}  // namespace flextx::test
