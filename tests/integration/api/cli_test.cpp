#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using Words = std::vector<std::string>;

TEST_CASE("flextx doctor looks at every resource and creates nothing") {
  const Bank bank(all_engines, Bank::resource("new", "sqlite:new.db"));
  const Ran ran = run_cli({"doctor"});
  CHECK_THAT(ran.output, has("max_prepared_transactions = ") && has("innodb_flush_log_at_trx_commit = 1") &&
                             has("journal_mode = wal") && has("new.db does not exist"));
  // Where the temporary directory is in memory, that is the one fault.
  CHECK(ran.status == (ran.output.find("the log is in memory") == std::string::npos ? 0 : 1));
  CHECK_FALSE(std::filesystem::exists(bank.log_directory()));
  CHECK_FALSE(std::filesystem::exists(bank.scratch() / "new.db"));
}

TEST_CASE("flextx doctor gives a cure for each fault and no password") {
  Bank bank({Engine::postgres});
  bank.configure(Bank::resource("orders", bank[Engine::postgres].url_as("nobody", "hunter2")) +
                 Bank::resource("junk", "sqlite:junk.db"));
  bank.scratch().write("junk.db", std::string(4096, 'x'));
  bank.scratch().write("log", "a file in the way");
  const Ran ran = run_cli({"doctor", "--json", "--config", bank.config()});
  CHECK(ran.status == 1);
  CHECK_THAT(ran.output,
             has("\"faults\":3") && has("not a database") && has("\"cure\":\"create ") && !has("hunter2"));
}

TEST_CASE("flextx init creates the log and the tables or only prints the statements") {
  Bank bank;
  const auto tables = [&] {
    return bank[Engine::sqlite].number("SELECT COUNT(*) FROM sqlite_schema WHERE name = 'flextx_marker'");
  };
  const Ran printed = run_cli({"init", "--print"});
  CHECK(printed.status == 0);
  CHECK(tables() == 0);
  CHECK_FALSE(std::filesystem::exists(bank.log_directory()));
  CHECK_THAT(printed.output, has("-- postgres:\nCREATE TABLE IF NOT EXISTS flextx_steps"));
  const std::string for_sqlite = printed.output.substr(printed.output.find("-- sqlite:"));
  CHECK(Database(Engine::sqlite)
            .connect()
            .succeeds(for_sqlite + "SELECT serial FROM flextx_marker, flextx_steps"));

  CHECK(run_cli({"init"}).status == 0);
  CHECK(run_cli({"init"}).status == 0);
  CHECK(tables() == 1);
  for (const Database& database : bank.databases())
    CHECK(database.query("SELECT id FROM flextx_steps").empty());
  CHECK(std::filesystem::exists(bank.log_directory()));
}

TEST_CASE("bad usage exits with 2 and says what is wrong") {
  const auto [arguments, words] = GENERATE(table<Words, std::string>({
      {Words(), "no command"},
      {{"recovr"}, "no command 'recovr'"},
      {{"recover", "--jsn"}, "--jsn"},
      {{"recover", "now"}, "takes no argument"},
      {{"forget"}, "forget needs ID"},
      {{"doctor", "--config", "/nonexistent/flextx.toml"}, "cannot read"},
  }));
  const Ran ran = run_cli(arguments);
  CHECK(ran.status == 2);
  CHECK_THAT(ran.errors, has(words));
}

}  // namespace
}  // namespace flextx::test
