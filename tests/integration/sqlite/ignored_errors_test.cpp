// Failures that undo only their statement, which a program may ignore and then ask for a commit.
#include <flextx/flextx.hpp>

#include "tests/integration/sqlite/driver.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

constexpr const char* read_all = "SELECT * FROM accounts";

TEST_CASE("a reader that cannot turn writer can only roll back and may be tried again") {
  const std::string mode = GENERATE(from_range(journal_modes));
  const std::string before = GENERATE("SELECT 1", "CREATE TEMP TABLE t (i)");
  const bool tries_again = GENERATE(false, true);
  CAPTURE(mode, before, tries_again);
  Bank bank({Engine::sqlite});
  const Client other = bank[Engine::sqlite].connect();
  other.query("PRAGMA journal_mode = " + mode);
  Driver driver(bank[Engine::sqlite]);
  other.query("BEGIN IMMEDIATE");
  driver.start();
  driver.query(before);
  driver.query(read_all);
  CHECK(driver.status_of(Bank::deposit_sql(5)) == SQLITE_BUSY);
  other.query("ROLLBACK");
  driver.status_of(tries_again ? Bank::deposit_sql(7) : read_all);
  CHECK(driver.commit_one_phase() == XA_RBTRANSIENT);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a write that meets another program's lock or commit is tried again by transact") {
  const bool used_this_copy = GENERATE(false, true);
  const std::string others_work = GENERATE("BEGIN IMMEDIATE", "UPDATE accounts SET balance = 0 WHERE id = 2");
  Bank bank({Engine::postgres, Engine::sqlite});
  const Client other = bank[Engine::sqlite].connect();
  other.query("PRAGMA journal_mode = wal");
  int attempts = 0;
  Manager().transact([&](Transaction& tx) {
    tx.execute("postgres", Bank::deposit_sql(-5));
    tx.execute("sqlite", read_all);
    ++attempts == 1 ? void(other.query(others_work)) : void(other.succeeds("ROLLBACK"));
    if (!used_this_copy) return void(tx.execute("sqlite", Bank::deposit_sql(5)));
    const Client own(Engine::sqlite, tx.sqlite("sqlite"));
    own.succeeds(Bank::deposit_sql(5));
    own.succeeds(read_all);
  });
  CHECK(attempts == 2);
  CHECK(bank.balances() == std::vector<std::int64_t>{95, 105});
}

TEST_CASE("a lock that is refused dooms the branch even if the application has replaced a callback") {
  const bool replaces_trace = GENERATE(false, true);
  Bank bank({Engine::sqlite});
  Driver driver(bank[Engine::sqlite]);
  const Client other = bank[Engine::sqlite].connect();
  other.query("BEGIN IMMEDIATE");
  driver.start();
  if (replaces_trace) driver.query(read_all);
  replaces_trace ? sqlite3_trace_v2(driver.handle(), 0, nullptr, nullptr)
                 : sqlite3_busy_timeout(driver.handle(), 1);
  CHECK(driver.status_of(Bank::deposit_sql(5)) == SQLITE_BUSY);
  driver.status_of(read_all);
  CHECK(driver.prepare() == XA_RBTRANSIENT);
}

TEST_CASE("a write that the file cannot take dooms the branch") {
  const auto [setup, sql, code] = GENERATE(table<std::string, std::string, int>(
      {{"PRAGMA query_only = ON", Bank::deposit_sql(5), SQLITE_READONLY},
       {"CREATE TABLE t (b NOT NULL); PRAGMA max_page_count = 1",
        "INSERT INTO t SELECT zeroblob(9000 + id) FROM accounts", SQLITE_FULL}}));
  const bool goes_on = GENERATE(false, true);
  CAPTURE(sql, goes_on);
  Bank bank({Engine::sqlite});
  Driver driver(bank[Engine::sqlite]);
  driver.query(setup);
  driver.start();
  CHECK(driver.status_of(sql) == code);
  if (goes_on) {
    sqlite3_stmt* next = nullptr;
    sqlite3_prepare_v2(driver.handle(), read_all, -1, &next, nullptr);
    sqlite3_finalize(next);
  }
  CHECK(driver.commit_one_phase() == XA_RBOTHER);
}

TEST_CASE("a statement that fails for its own text or data leaves the rest to commit") {
  Bank bank({Engine::sqlite});
  Driver driver(bank[Engine::sqlite]);
  driver.start();
  driver.query("DROP TABLE IF EXISTS absent; EXPLAIN DELETE FROM accounts");
  left_open(driver.handle(), read_all);
  CHECK(driver.status_of("SELECT * FROM absent") == SQLITE_ERROR);
  CHECK(driver.status_of("INSERT INTO accounts VALUES (999, 0), (1, 0)") == SQLITE_CONSTRAINT_PRIMARYKEY);
  driver.query(Bank::deposit_sql(5));
  CHECK(driver.commit_one_phase() == XA_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

}  // namespace
}  // namespace flextx::test
