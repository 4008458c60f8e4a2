#include <flextx/flextx.hpp>
#include <future>
#include <limits>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"

namespace flextx::test {
namespace {

constexpr const char* pay = "UPDATE accounts SET balance = balance + :amount WHERE id = :id";

void deposit(Transaction& tx, int amount, int account = 1) {
  for (const Engine engine : all_engines)
    tx.execute(to_string(engine), pay, {{"amount", amount}, {"id", account}});
}

TEST_CASE("a scoped transaction rolls back unless it is committed") {
  const Bank bank;
  Manager manager(bank.config());
  {
    Transaction tx = manager.begin();
    deposit(tx, 7);
  }
  Transaction tx = manager.begin();
  deposit(tx, 4);
  Client(Engine::postgres, tx.postgres("postgres")).query(Bank::deposit_sql(1));
  Client(Engine::mysql, tx.mysql("mysql")).query(Bank::deposit_sql(1));
  Client(Engine::sqlite, tx.sqlite("sqlite")).query(Bank::deposit_sql(1));
  tx.commit();
  CHECK(bank.balances() == bank.everywhere(105));
  CHECK_THROWS_WITH(tx.commit(), has("has ended"));
  CHECK_NOTHROW(tx.rollback());
}

TEST_CASE("every kind of value is bound and comes back the same") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  const std::string db = to_string(engine);
  bank[engine].query(std::string("CREATE TABLE t (i BIGINT, d DOUBLE PRECISION, s TEXT, b ") +
                     (engine == Engine::postgres ? "BYTEA" : "LONGBLOB") + ")");
  const Row row = GENERATE(
      Row{nullptr, nullptr, nullptr, nullptr}, Row{0, 0.0, "", Blob{}},
      Row{std::numeric_limits<std::int64_t>::min(), 0.1 + 0.2, "'); DROP TABLE t; -- \\ :i ? $1 é 💶",
          Blob{std::byte{0}, std::byte{0xFF}, std::byte{'\''}}},
      Row{std::numeric_limits<std::int64_t>::max(), -1.7e308, std::string(60'000, 'x'),
          Blob(1 << 20, std::byte{7})});

  Manager manager;
  Transaction tx = manager.begin();
  const Parameters values{{"i", row[0]}, {"d", row[1]}, {"s", row[2]}, {"b", row[3]}};
  CHECK(tx.execute(db, "INSERT INTO t VALUES (:i, :d, :s, :b)", values).row_count == 1);
  const Result result = tx.execute(db, "SELECT i, d, s, b FROM t");
  CHECK(result.columns == std::vector<std::string>{"i", "d", "s", "b"});
  CHECK(result.row_count == 1);
  CHECK((result.rows == std::vector<Row>{row}));
}

// A busy connection begins lazily and keeps statements prepared, until its handle has been given out.
TEST_CASE("transactions that follow hard on each other keep their statements in their branches") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  Bank bank({engine});
  const std::string db = to_string(engine);
  Manager manager;
  const auto deposit_one = [&](Transaction& tx) {
    CHECK(tx.execute(db, pay, {{"amount", 1}, {"id", 1}}).row_count == 1);
  };
  for (int round = 0; round < 20; ++round) {
    Transaction undone = manager.begin();
    deposit_one(undone);
    undone.rollback();
    Transaction failed = manager.begin();
    CHECK_THROWS_AS(failed.execute(db, "SELECT nonsense"), StatementError);
    failed.rollback();
    Transaction unused = manager.begin();
    CHECK_THROWS_AS(unused.execute(db, pay), Error);
    unused.commit();
    Transaction kept = manager.begin();
    for (const char* sql : {"SAVEPOINT s", "DELETE FROM accounts", "ROLLBACK TO SAVEPOINT s"})
      kept.execute(db, sql);
    deposit_one(kept);
    kept.commit();
  }
  Transaction last = manager.begin();
  if (GENERATE(false, true)) deposit_one(last);
  Client(engine, engine == Engine::postgres ? static_cast<void*>(last.postgres(db)) : last.mysql(db))
      .query(Bank::deposit_sql(1));
  last.rollback();
  CHECK(bank.balances() == bank.everywhere(120));
}

TEST_CASE("statements behave alike on the three engines") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  const Bank bank({engine});
  const std::string db = to_string(engine);
  Manager manager;
  Transaction tx = manager.begin();

  SECTION("a row that is matched counts even if it stays the same") {
    CHECK(tx.execute(db, pay, {{"amount", 0}, {"id", 1}}).row_count == 1);
    CHECK(tx.execute(db, pay, {{"amount", 1}, {"id", 0}}).row_count == 0);
  }
  SECTION("a name may repeat and is left alone in literals and comments") {
    const Result result = tx.execute(db, "SELECT :a + :a, ':b' /* :c */ -- :d", {{"a", 2}, {"unused", 1}});
    CHECK((result.rows == std::vector<Row>{{4, ":b"}}));
  }
  SECTION("a statement that would end the transaction is refused") {
    tx.execute(db, pay, {{"amount", 1}, {"id", 1}});
    CHECK_THROWS_AS(tx.execute(db, GENERATE("COMMIT", "/* now */ commit", "ROLLBACK")), Error);
    CHECK_NOTHROW(tx.rollback());
    CHECK(bank.balances() == bank.everywhere(100));
  }
  SECTION("a placeholder of the database's own form is refused") {
    CHECK_THROWS_WITH(tx.execute(db, engine == Engine::postgres ? "SELECT $1" : "SELECT ?"),
                      has("write parameters as :name"));
  }
  SECTION("a missing parameter is refused and the transaction goes on") {
    CHECK_THROWS_WITH(tx.execute(db, pay, {{"id", 1}}), has(db + ": ") && has(":amount"));
    CHECK_THROWS_WITH(tx.execute("typo", "SELECT 1"), has("'typo'"));
    CHECK_NOTHROW(tx.commit());
  }
  SECTION("a second statement is not run") {
    CHECK_THROWS_AS(tx.execute(db, "SELECT 1; DELETE FROM accounts"), Error);
  }
  SECTION("a failed statement leaves only a rollback") {
    tx.execute(db, pay, {{"amount", 5}, {"id", 1}});
    CHECK_THROWS_MATCHES(tx.execute(db, "INSERT INTO accounts VALUES (1, 1)"), StatementError,
                         Catch::Matchers::Predicate<StatementError>(
                             [](const StatementError& error) { return error.sqlstate().starts_with("23"); }));
    CHECK_THROWS_AS(tx.execute(db, "SELECT 1"), StatementError);
    CHECK_THROWS_AS(tx.commit(), RolledBack);
    CHECK(bank.balances() == bank.everywhere(100));
  }
}

TEST_CASE("decimals and dates come back as exact text") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  const Bank bank({engine});
  Manager manager;
  const Result result =
      manager.begin().execute(to_string(engine), "SELECT CAST(:n AS DECIMAL(30, 2)), CAST(:d AS DATE)",
                              {{"n", "12345678901234567890.12"}, {"d", "2020-02-29"}});
  CHECK((result.rows == std::vector<Row>{{"12345678901234567890.12", "2020-02-29"}}));
}

TEST_CASE("connections are pooled") {
  const Bank bank({Engine::postgres});
  Manager manager;
  const auto backend = [&] {
    return manager.begin().execute("postgres", "SELECT pg_backend_pid()").rows[0][0].integer();
  };
  const std::int64_t first = backend();
  CHECK(backend() == first);
}

TEST_CASE("many threads share one manager and one account") {
  const Bank bank;
  Manager manager;
  std::vector<std::future<void>> threads(8);
  for (auto& thread : threads) {
    thread = std::async(std::launch::async, [&] {
      for (int i = 0; i < 25; ++i) {
        Transaction tx = manager.begin();
        deposit(tx, 1);
        tx.commit();
      }
    });
  }
  for (auto& thread : threads) thread.get();
  CHECK(bank.balances() == bank.everywhere(300));
}

TEST_CASE("a transaction can move to another thread and outlive its manager") {
  const Bank bank;
  Transaction tx = Manager().begin();
  deposit(tx, 5);
  std::async(std::launch::async, [&] { tx.commit(); }).get();
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a rollback and an unknown outcome are different exceptions") {
  const int answer = GENERATE(XA_RBDEADLOCK, XAER_RMFAIL);
  const HookedResource lone(
      [&](const HookedResource::Call& call) { return call.name == "commit" ? answer : XA_OK; });
  const Bank bank({}, HookedResource::config());
  Manager manager;
  Transaction tx = manager.begin();
  tx.enlist("hooked");
  if (answer == XA_RBDEADLOCK) {
    CHECK_THROWS_AS(tx.commit(), RolledBack);
  } else {
    CHECK_THROWS_AS(tx.commit(), OutcomeUnknown);
  }
}

}  // namespace
}  // namespace flextx::test
