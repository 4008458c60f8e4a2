// A batch by itself.
#include "rm_adapters/mysql/client_hook.hpp"
#include "tests/integration/batches/helpers.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

const Protocols log_in_postgres{Engine::postgres};

TEST_CASE("a batch commits on every engine and log, and has a result for each statement") {
  const Protocols protocols = GENERATE(Protocols(), log_in_postgres, Protocols{Engine::mysql},
                                       Protocols{Engine::sqlite}, Protocols{{}, both_servers});
  CAPTURE(protocols);
  const Bank bank(all_engines, "", protocols);
  Manager manager;
  Batch batch = deposits(bank, 5);
  for (const Engine engine : all_engines) {
    batch.add(to_string(engine), "SELECT id, balance FROM accounts WHERE id IN (:ids) ORDER BY id",
              {{"ids", List{1, 2}}});
    batch.add(to_string(engine), "DELETE FROM transfers");
  }
  for (const int balance : {105, 110, 115}) {
    const Results results = manager.commit(batch);
    REQUIRE(results.size() == 9);
    for (std::size_t i = 0; i < 3; ++i) {
      CHECK(results[i].row_count == 1);
      CHECK(results[3 + (2 * i)].rows == std::vector<Row>{{1, balance}, {2, 100}});
      CHECK(results[4 + (2 * i)].row_count == 0);
    }
    CHECK(bank.balances() == bank.everywhere(balance));
  }
  CHECK(manager.commit(Batch()).empty());
  CHECK(bank.prepared_count() == 0);
}

TEST_CASE("a batch rolls back whole, and names the statement that has failed") {
  const Bank bank(
      both_servers, "",
      GENERATE(Protocols(), log_in_postgres, Protocols{Engine::mysql}, Protocols{{}, both_servers}));
  Manager manager;
  manager.commit(deposits(bank, 1));
  for (const Engine engine : both_servers) {
    CAPTURE(engine, bank.protocols());
    const auto failure_of = [&](const char* sql) -> const BatchError& {
      Batch batch = deposits(bank, 1);
      batch.add(to_string(engine), sql, {{"id", 2}}).expect_rows(1);
      batch.add(to_string(engine), "INSERT INTO transfers VALUES (:id)", {{"id", 7}});
      const auto& error = thrown_by<BatchError>([&] { manager.commit(batch); });
      CHECK(error.statement() == 2);
      CHECK_THAT(error.what(), has(to_string(engine) + ": the batch's statement at index 2 failed"));
      CHECK_FALSE(error.transaction_id().empty());
      CHECK_FALSE(error.is_retryable());
      CHECK(bank.balances() == bank.everywhere(101));
      CHECK(bank.prepared_count() == 0);
      return error;
    };
    CHECK_THAT(failure_of("DELETE FROM accounts WHERE id <= :id").what(), has("row count is 2 instead of 1"));
    CHECK(failure_of("SELECT id FROM accounts WHERE id = -:id").sqlstate() == "21000");
    CHECK(failure_of("INSERT INTO accounts VALUES (:id, 0)").sqlstate().starts_with("23"));
    CHECK(failure_of("UPDATE nowhere SET id = :id").sqlstate().starts_with("42"));
  }
  manager.commit(deposits(bank, 1));
  CHECK(bank.balances() == bank.everywhere(102));
}

// The client library takes such an error for a broken connection, and the server goes on to prepare.
TEST_CASE("a batch rolls back when a MySQL trigger raises the number of a client's error") {
  Bank bank(both_servers, "", log_in_postgres);
  bank[Engine::mysql].query(
      "CREATE TRIGGER closed BEFORE UPDATE ON accounts FOR EACH ROW SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO "
      "= 5001");
  Manager manager;
  CHECK(thrown_by<BatchError>([&] { manager.commit(deposits(bank, 1)); }).statement() == 1);
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a batch that cannot run is refused with the cause, and changes nothing") {
  const Bank bank;
  Manager manager;
  CHECK_THROWS_WITH(Batch().expect_rows(1), has("add one first"));
  CHECK_THROWS_WITH(deposits(bank, 1).expect_rows(-1), has("negative"));
  CHECK_THROWS_WITH(manager.commit(deposits(bank, 1).add("nowhere", "SELECT 1")),
                    has("no resource is named 'nowhere'"));
  CHECK_THROWS_WITH(manager.commit(deposits(bank, 1), {.timeout = -1s}), has("negative"));
  for (const Engine engine : all_engines) {
    const auto with = [&](const char* sql, const Parameters& values = {}) {
      manager.commit(deposits(bank, 1).add(to_string(engine), sql, values));
    };
    CHECK_THROWS_WITH(with("DELETE FROM accounts WHERE id = :id"),
                      has("index 3") && has("no such parameter"));
    CHECK_THROWS_WITH(with("DELETE FROM accounts WHERE id = :id", {{"id", List{1}}}),
                      has("index 3") && has("is a list"));
    CHECK_THROWS_AS(with("COMMIT"), Error);
    CHECK_THROWS_AS(with("DELETE FROM transfers; COMMIT"), Error);
  }
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a batch stores what execute would store") {
  const Engine engine = GENERATE(from_range(all_engines));
  const std::string resource = to_string(engine);
  Bank bank({engine});
  bank[engine].query(
      "CREATE TABLE kinds (way INT, place INT, i BIGINT, d DECIMAL(30,10), r DOUBLE PRECISION, t TEXT, y "
      "BOOLEAN, b " +
      std::string(engine == Engine::postgres ? "BYTEA)" : "BLOB)"));
  const std::vector<Parameters> rows{
      {{"i", INT64_MIN},
       {"d", Decimal("-12345678901234567.0123456789")},
       {"r", 1.0 / 3},
       {"t", "it's \\ -- ? :x é"},
       {"y", true},
       {"b", Blob{std::byte{0}, std::byte{39}}}},
      {{"i", nullptr},
       {"d", "1.10"},
       {"r", nullptr},
       {"t", std::string(251, 'x')},
       {"y", false},
       {"b", Blob()}},
      {{"i", 7}, {"d", 7}, {"r", 7}, {"t", "007"}, {"y", nullptr}, {"b", Blob(300, std::byte{255})}},
      {{"i", -1}, {"d", nullptr}, {"r", -0.5}, {"t", std::string(20'000, 'y')}, {"y", true}, {"b", nullptr}}};
  const char* const insert = "INSERT INTO kinds VALUES (:way, :place, :i, :d, :r, :t, :y, :b)";
  const auto add_rows = [&](int way, const auto& add) {
    for (int place = 0; place < 12; ++place) {
      Parameters values = rows[static_cast<std::size_t>(place) % rows.size()];
      values.insert({{"way", way}, {"place", place}});
      add(values);
    }
  };
  Manager manager;
  for (const int way : {1, 2}) {
    Batch batch;
    add_rows(way, [&](const Parameters& values) { batch.add(resource, insert, values).expect_rows(1); });
    manager.commit(batch);
  }
  manager.transact([&](Transaction& tx) {
    add_rows(0, [&](const Parameters& values) { tx.execute(resource, insert, values); });
  });
  const auto stored = [&](int way) {
    return bank[engine].query("SELECT i, d, r, t, y, b FROM kinds WHERE way = " + std::to_string(way) +
                              " ORDER BY place");
  };
  CHECK(stored(0).size() == 12);
  CHECK(stored(1) == stored(0));
  CHECK(stored(2) == stored(0));
}

TEST_CASE("a batch counts matched rows and gives generated keys, however long it is") {
  Bank bank({Engine::mysql});
  bank[Engine::mysql].query("CREATE TABLE notes (id INT AUTO_INCREMENT PRIMARY KEY, text TEXT)");
  Batch batch;
  for (int i = 0; i < 600; ++i) {
    batch.add("mysql", "INSERT INTO notes (text) VALUES (:text)", {{"text", std::string(200, 'x')}});
    batch
        .add("mysql", "UPDATE accounts SET balance = balance WHERE id <= :id LIMIT :most",
             {{"id", 3}, {"most", 2}})
        .expect_rows(2);
  }
  const Results results = Manager().commit(batch);
  for (std::size_t i = 0; i < 600; ++i)
    REQUIRE(results.at(2 * i).generated_key == static_cast<std::int64_t>(i + 1));
}

TEST_CASE(
    "on PostgreSQL a batch goes on past a statement whose types had to be settled, or that changes the "
    "session") {
  Bank bank({Engine::postgres});
  Manager manager;
  Batch batch = deposits(bank, 1);
  batch.add("postgres", "SELECT DATE '2024-03-01' + :n", {{"n", 1}});
  batch.add("postgres", "SET LOCAL extra_float_digits = -3");
  batch.add("postgres", "SELECT 1 / 3::float8");
  batch.add("postgres", "SELECT current_setting('flextx.missing', true) IS NULL, (1 / 3::float8)::text");
  batch.add("postgres", "SHOW extra_float_digits");
  batch.add("postgres", deposit, {{"n", 1}, {"id", 1}});
  for (int round = 0; round < 3; ++round) {
    const Results results = manager.commit(batch);
    CHECK(results[1].rows.at(0).at(0).text() == "2024-03-02");
    CHECK(results[3].rows.at(0).at(0) == 1.0 / 3);
    CHECK(results[5].rows.at(0).at(0) == "-3");
  }
  CHECK(bank.balances() == bank.everywhere(106));
}

TEST_CASE("MySQL gets a batch's statements in the same request as its prepare") {
  Bank bank(both_servers, "", log_in_postgres);
  std::atomic<bool> has_gone_together = false;
  const Proxy proxy(Engine::mysql, [&](std::string& request) {
    if (request.find("XA START") < request.find("XA PREPARE") &&
        request.find("XA PREPARE") != std::string::npos)
      has_gone_together = true;
    return Proxy::Action::pass;
  });
  Manager manager(
      Configuration::from_file(bank.config())
          .set("resources.mysql.url", bank[Engine::mysql].url_at(proxy.port()) + "?ssl-mode=DISABLED"));
  // Only a connection that has answered a moment ago is trusted to start its branch so late.
  std::int64_t commits = 0;
  CHECK(eventually([&] {
    manager.commit(deposits(bank, 1));
    manager.commit(deposits(bank, 1));
    commits += 2;
    return has_gone_together || !rm::mysql::is_built_for_hook;
  }));
  CHECK(bank.balances() == bank.everywhere(100 + commits));
}

TEST_CASE("a batch that waits for a lock ends at its timeout or the lock's, and leaves nothing prepared") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank(both_servers, "[timeouts]\nlock = \"1s\"\n", log_in_postgres);
  Manager manager;
  manager.commit(deposits(bank, 1, 2));
  const RowLock lock(bank[engine], 1);
  Batch batch = deposits(bank, 1, 2);
  for (int i = 0; i < 200; ++i) batch.add(to_string(engine), deposit, {{"n", 1}, {"id", 1}});
  CHECK_THROWS_WITH(manager.commit(batch, {.timeout = 200ms, .label = "rent"}), has("'rent' timed out"));
  const auto& error = thrown_by<BatchError>([&] { manager.commit(batch); });
  CHECK(error.is_retryable());
  CHECK(error.statement() == 2);
  lock.release();
  manager.commit(deposits(bank, 1, 2));
  CHECK(bank.balances(1) == bank.everywhere(100));
  CHECK(bank.balances(2) == bank.everywhere(102));
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
}

TEST_CASE("nothing that follows a deadlock in a MySQL flight commits") {
  Bank bank(both_servers, "", GENERATE(Protocols(), log_in_postgres));
  Manager manager;
  const Client rival = bank[Engine::mysql].connect();
  rival.query("BEGIN");
  rival.query("UPDATE accounts SET balance = 0 WHERE id > 10");  // so that it is the heavier of the two
  Batch batch = deposits(bank, 1);
  for (const int account : {11, 2, 3}) batch.add("mysql", deposit, {{"n", 1}, {"id", account}});
  Future future = manager.commit_async(batch);
  REQUIRE(eventually([&] {
    const Client reader = bank[Engine::mysql].connect();
    reader.query("SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED");
    return reader.number("SELECT balance FROM accounts WHERE id = 1") == 101;
  }));
  rival.query(Bank::deposit_sql(1));
  CHECK(thrown_by<BatchError>([&] { future.get(); }).is_retryable());
  rival.query("ROLLBACK");
  for (const int account : {1, 2, 3, 11}) CHECK(bank.balances(account) == bank.everywhere(100));
  CHECK(bank.prepared_count() == 0);
}

TEST_CASE("a deadlock between databases is ended while a batch's statements are in flight with its prepare") {
  Bank bank(both_servers, "[timeouts]\nlock = \"5m\"\n", log_in_postgres);
  Manager manager;
  Transaction older = manager.begin();
  older.execute("mysql", Bank::deposit_sql(1));
  Future younger = manager.commit_async(deposits(bank, 10));
  REQUIRE(eventually([&] {
    return !bank[Engine::postgres].connect().succeeds("SELECT FROM accounts WHERE id = 1 FOR UPDATE NOWAIT");
  }));
  older.execute("postgres", Bank::deposit_sql(1));
  older.commit();
  const auto& error = thrown_by<RolledBack>([&] { younger.get(); });
  CHECK(error.is_retryable());
  CHECK_THAT(error.what(), has("deadlock"));
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a batch takes the options of a transaction") {
  const Bank bank(all_engines, "", GENERATE(Protocols(), log_in_postgres));
  Manager manager;
  const Batch settings = Batch().add(
      "postgres", "SELECT current_setting('transaction_isolation'), current_setting('application_name')");
  CHECK(
      manager.commit(settings, {.isolation = Isolation::repeatable_read, .label = "rent"}).at(0).rows.at(0) ==
      Row{"repeatable read", "rent"});
  for (const Engine engine : all_engines) {
    const Batch write =
        Batch().add("postgres", "SELECT 1").add(to_string(engine), deposit, {{"n", 1}, {"id", 1}});
    CHECK_THROWS_AS(manager.commit(write, {.read_only = true}), BatchError);
  }
  CHECK_FALSE(manager.has_committed("rent"));
  manager.commit(deposits(bank, -100), {.key = "rent"});
  CHECK_THROWS_AS(manager.commit(deposits(bank, -100), {.key = "rent"}), AlreadyCommitted);
  CHECK(manager.has_committed("rent"));
  CHECK(bank.balances() == bank.everywhere(0));
}

}  // namespace
}  // namespace flextx::test
