#include <flextx/flextx.hpp>
#include <future>

#include "tests/integration/sqlite/driver.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

constexpr const char* endless = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";

// With no end to a wait for a lock, only the transaction's timeout can let these tests finish.
struct Timeout {
  Timeout() { database.query("PRAGMA journal_mode = " + journal_mode); }

  // Runs `work` in a transaction. A loaded machine may need a longer timeout to get that far.
  Transaction begin_with(const std::function<void(const Client&)>& work) {
    for (;; limit *= 2) {
      try {
        Transaction tx = manager.begin(limit);
        kept = tx.sqlite("sqlite");
        work(client());
        return tx;
      } catch (const std::runtime_error&) {
        if (limit > 10s) throw;
      }
    }
  }

  Transaction begin_with(const std::string& sql) {
    return begin_with([&](const Client& in_branch) { in_branch.query(sql); });
  }

  Client client() const { return {Engine::sqlite, kept}; }

  // From another connection. It waits for the gate and for SQLite's locks.
  void deposit_elsewhere() const {
    Driver other(database);
    other.start();
    other.query(Bank::deposit_sql(1));
    REQUIRE(other.commit_one_phase() == XA_OK);
  }

  void require_timed_out(Transaction& tx, std::int64_t balance) {
    CHECK_FALSE(client().succeeds(Bank::deposit_sql(50)));
    CHECK_THROWS_WITH(tx.commit(), has("timed out"));
    CHECK(bank.balances() == bank.everywhere(balance));

    Transaction next = manager.begin();
    CHECK(next.sqlite("sqlite") == kept);
    next.execute("sqlite", Bank::deposit_sql(5));
    next.commit();
    CHECK(bank.balances() == bank.everywhere(balance + 5));
  }

  const std::string journal_mode = GENERATE(from_range(journal_modes));
  Bank bank{{Engine::sqlite}, "[timeouts]\nlock = \"1h\"\n"};
  const Database& database = bank[Engine::sqlite];
  Manager manager;
  sqlite3* kept = nullptr;
  std::chrono::milliseconds limit = 200ms;
};

TEST_CASE_METHOD(Timeout, "a timeout frees the file while the application is idle") {
  Transaction tx = begin_with(Bank::deposit_sql(5));
  deposit_elsewhere();
  require_timed_out(tx, 101);
}

TEST_CASE_METHOD(Timeout, "a timeout stops a long statement") {
  Transaction tx = begin_with(Bank::deposit_sql(5));
  CHECK_FALSE(client().succeeds(std::string(GENERATE("", "INSERT INTO transfers ")) + endless));
  deposit_elsewhere();
  require_timed_out(tx, 101);
}

TEST_CASE_METHOD(Timeout, "a timeout stops a long script of short statements") {
  Transaction tx = begin_with(Bank::deposit_sql(5));
  // sqlite3_exec keeps the connection to itself for the whole script, and the callback makes that a minute.
  std::string script;
  for (int i = 0; i < 6000; ++i) script += "SELECT 1;";
  const auto dawdle = [](void*, int, char**, char**) { return sqlite3_sleep(10), 0; };
  CHECK(sqlite3_exec(kept, script.c_str(), dawdle, nullptr, nullptr) != SQLITE_OK);
  deposit_elsewhere();
  require_timed_out(tx, 101);
}

TEST_CASE_METHOD(Timeout, "a callback that keeps one transaction inside SQLite delays no other timeout") {
  Transaction tx = begin_with([&](const Client& in_branch) {
    in_branch.query(Bank::deposit_sql(5));
    // The second transaction waits at the gate until its own timer, which is due after that of the first.
    const auto outlast_another = [](void* shared, int, char**, char**) {
      Transaction later = static_cast<Timeout*>(shared)->manager.begin(static_cast<Timeout*>(shared)->limit);
      sqlite3* const handle = later.sqlite("sqlite");
      return sqlite3_exec(handle, "SELECT 1", nullptr, nullptr, nullptr) == SQLITE_OK ? 1 : 0;
    };
    if (sqlite3_exec(kept, "SELECT 1", outlast_another, this, nullptr) != SQLITE_OK)
      throw std::runtime_error(sqlite3_errmsg(kept));
  });
  deposit_elsewhere();
  CHECK_THROWS_WITH(tx.commit(), has("timed out"));
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE_METHOD(Timeout, "a timeout ends the wait for another branch") {
  Driver holder(database);
  holder.start();
  holder.query("SELECT 1");
  Transaction tx = begin_with("");
  CHECK_FALSE(client().succeeds(Bank::deposit_sql(5)));
  holder.rollback();
  require_timed_out(tx, 100);
}

TEST_CASE_METHOD(Timeout, "a timeout ends the wait for the lock of another program") {
  const Client holder = database.connect();
  holder.query("BEGIN IMMEDIATE");
  Transaction tx = begin_with("");
  CHECK_FALSE(client().succeeds(Bank::deposit_sql(5)));
  holder.query("COMMIT");
  deposit_elsewhere();
  require_timed_out(tx, 101);
}

TEST_CASE_METHOD(Timeout, "a timeout frees the write lock and stops a SELECT that was left open") {
  std::shared_ptr<sqlite3_stmt> select;
  Transaction tx = begin_with([&](const Client& in_branch) {
    in_branch.query(Bank::deposit_sql(5));
    select = left_open(kept, "SELECT * FROM accounts");
  });
  Driver other(database);
  other.start();
  other.query(Bank::deposit_sql(1));
  CHECK(sqlite3_step(select.get()) == SQLITE_INTERRUPT);
  CHECK(other.commit_one_phase() == XA_OK);
  require_timed_out(tx, 101);
}

TEST_CASE_METHOD(Timeout,
                 "a connection is usable after a timeout even if its SELECT is never touched again") {
  std::shared_ptr<sqlite3_stmt> select;
  Transaction tx = begin_with([&](const Client&) { select = left_open(kept, "SELECT * FROM accounts"); });
  REQUIRE(eventually([&] { return !client().succeeds("SELECT 1"); }));
  require_timed_out(tx, 100);
}

TEST_CASE("a wait for a lock that runs out dooms the branch even if the application ignores it") {
  Bank bank({Engine::sqlite});
  Driver driver(bank[Engine::sqlite], 50ms);
  const Client holder = bank[Engine::sqlite].connect();
  holder.query("BEGIN IMMEDIATE");
  driver.start();
  CHECK(driver.status_of(Bank::deposit_sql(5)) == SQLITE_BUSY);
  holder.query("COMMIT");
  driver.status_of(Bank::deposit_sql(7));
  CHECK(driver.commit_one_phase() == XA_RBTIMEOUT);
  CHECK(bank.balances() == bank.everywhere(100));
}

// Two transactions each take one of the resources "one" and "two", and then want the other.
void require_deadlock_to_end(const std::vector<Engine>& engines, const std::string& settings) {
  const Bank bank(engines);
  bank.configure(Bank::resource("one", bank.databases()[0].url()) +
                 Bank::resource("two", bank.databases()[1].url()) + settings);
  Manager manager;
  const auto holding = [&](const char* resource) {
    Transaction tx = manager.begin();
    tx.execute(resource, Bank::deposit_sql(1));
    return tx;
  };
  const auto commits = [](Transaction tx, const char* resource) {
    try {
      tx.execute(resource, Bank::deposit_sql(1));
    } catch (const StatementError&) {  // Ignored: the commit must fail all the same.
    }
    try {
      tx.commit();
      return 1;
    } catch (const RolledBack&) {
      return 0;
    }
  };
  Transaction first = holding("one");
  auto second = std::async(std::launch::async, commits, holding("two"), "one");
  int committed = commits(std::move(first), "two");
  committed += second.get();
  CHECK(committed < 2);
  CHECK(bank.balances() == bank.everywhere(100 + committed));
  CHECK(bank.prepared_count() == 0);
}

TEST_CASE("a deadlock between two SQLite files ends in a rollback under the default settings") {
  require_deadlock_to_end({Engine::sqlite, Engine::sqlite}, "");
}

TEST_CASE("a deadlock between SQLite and PostgreSQL ends in a rollback") {
  require_deadlock_to_end({Engine::sqlite, Engine::postgres}, "[timeouts]\nlock = \"500ms\"\n");
}

}  // namespace
}  // namespace flextx::test
