// What a statement gives back: its count, its result sets and its failure.
#include "tests/integration/values/store.hpp"

namespace flextx::test {
namespace {

TEST_CASE("an update counts the rows that it matched in any language") {
  Store store(Engine::mysql);
  for (const std::string language :
       {"en_US", "fr_FR", "de_DE", "es_ES", "ru_RU", "ja_JP", "ko_KR", "sv_SE", "cs_CZ", "hu_HU"}) {
    CAPTURE(language);
    store.run("SET lc_messages = '" + language + "'");
    CHECK(store.run("UPDATE accounts SET balance = balance WHERE id = :id", {{"id", 1}}).row_count == 1);
    CHECK(store.run("/* all */ update accounts SET balance = 100").row_count == Bank::accounts);
    CHECK(store.run("UPDATE accounts a JOIN accounts b USING (id) SET a.balance = 100 WHERE id < 4")
              .row_count == 3);
    CHECK(store.run("UPDATE accounts SET balance = 0 WHERE id = 0").row_count == 0);
    CHECK(store.run("INSERT IGNORE INTO accounts VALUES (1, 0), (2, 0)").row_count == 0);
  }
}

TEST_CASE("an upsert and a view's trigger count as the docs say") {
  Store mysql(Engine::mysql);
  const std::string upsert = "INSERT INTO accounts VALUES (:id, 5) ON DUPLICATE KEY UPDATE balance = 5";
  CHECK(mysql.run(upsert, {{"id", 1000}}).row_count == 1);
  CHECK(mysql.run(upsert, {{"id", 1}}).row_count == 2);
  CHECK(mysql.run(upsert, {{"id", 1}}).row_count == 0);

  Store sqlite(Engine::sqlite);
  sqlite.other.query(
      "CREATE VIEW v AS SELECT id FROM transfers; "
      "CREATE TRIGGER t INSTEAD OF INSERT ON v BEGIN INSERT INTO transfers VALUES (new.id); END");
  CHECK(sqlite.run("INSERT INTO v VALUES (1)").row_count == 0);
  CHECK(sqlite.other.number("SELECT count(*) FROM transfers") == 1);
}

TEST_CASE("every result set of a procedure can be had") {
  Store store(Engine::mysql);
  store.other.query(
      "CREATE PROCEDURE three(n int) BEGIN SELECT n AS a; SELECT 'x' AS b, 5 AS a UNION SELECT 'y', 6; "
      "SELECT 1 AS c FROM transfers; END");
  const Result result = store.run("CALL three(:n)", {{"n", 4}});
  CHECK((result.rows == std::vector<Row>{{4}}));
  REQUIRE(result.more.size() == 2);
  CHECK(result.more[0].columns == std::vector<std::string>{"b", "a"});
  CHECK((result.more[0].rows == std::vector<Row>{{"x", 5}, {"y", 6}}));
  CHECK(result.more[1].row_count == 0);
  CHECK(store.run("SELECT 1").more.empty());

  const PlanReport report =
      store.manager.run(PlanBuilder("call").add(Step("a").resource("mysql").run("CALL three(4)")).build());
  CHECK((report.step("a").results == Parameters{{"a", 4}, {"b", "x"}, {"c", nullptr}}));
}

TEST_CASE("after a failed statement the error points from a savepoint to a child and a child goes on") {
  Store store(GENERATE(from_range(all_engines)));
  CAPTURE(store.engine);
  const std::string duplicate = "INSERT INTO accounts VALUES (1, 0)";
  Transaction doomed = store.manager.begin();
  doomed.execute(store.resource, "SAVEPOINT s");
  CHECK_THROWS_AS(doomed.execute(store.resource, duplicate), StatementError);
  CHECK_THROWS_WITH(doomed.execute(store.resource, "ROLLBACK TO SAVEPOINT s"), has("child()"));
  doomed.rollback();

  Transaction transaction = store.manager.begin();
  transaction.execute(store.resource, Bank::deposit_sql(5));
  Transaction attempt = transaction.child();
  CHECK_THROWS_AS(attempt.execute(store.resource, duplicate), StatementError);
  attempt.rollback();
  transaction.commit();
  CHECK(store.bank.balances() == store.bank.everywhere(105));
}

TEST_CASE("the logical log's limit is named at the statement that passes it") {
  Bank bank({Engine::postgres, Engine::sqlite}, "", {{}, {Engine::postgres}});
  Manager manager;
  const auto write_megabytes = [](Transaction& transaction, std::size_t count) {
    transaction.execute("postgres", "UPDATE accounts SET balance = balance + 5 WHERE id = 1 AND :text <> ''",
                        {{"text", std::string(count << 20U, 'x')}});
  };
  const auto limit = has("for postgres exceed the logical log's 4 MiB");
  Transaction transaction = manager.begin();

  SECTION("beside another writer") {
    transaction.execute("sqlite", Bank::deposit_sql(5));
    write_megabytes(transaction, 3);
    CHECK_THROWS_WITH(write_megabytes(transaction, 1), limit);
    CHECK_THROWS_AS(transaction.commit(), RolledBack);
    CHECK(bank.balances() == bank.everywhere(100));
  }
  SECTION("or at the one that brings in another writer") {
    write_megabytes(transaction, 4);
    CHECK_THROWS_WITH(transaction.execute("sqlite", Bank::deposit_sql(5)), limit);
  }
  SECTION("a lone writer has no limit") {
    write_megabytes(transaction, 4);
    transaction.execute("sqlite", "SELECT count(*) FROM accounts");
    transaction.commit();
    CHECK(bank.balances() == std::vector<std::int64_t>{105, 100});
  }
  SECTION("what a child has rolled back does not count") {
    transaction.execute("sqlite", Bank::deposit_sql(5));
    Transaction child = transaction.child();
    CHECK_THROWS_WITH(write_megabytes(child, 4), limit);
    child.rollback();
    write_megabytes(transaction, 1);
    transaction.commit();
    CHECK(bank.balances() == bank.everywhere(105));
  }
}

}  // namespace
}  // namespace flextx::test
