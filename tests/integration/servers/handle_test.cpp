// What an application can do to its native handles, and must never end in a quiet partial commit.
#include <flextx/flextx.h>

#include "tests/integration/servers/client_library.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using Script = std::vector<std::string>;
using Balances = std::vector<std::int64_t>;

const std::string stray_write = Bank::deposit_sql(1);

using Statement = std::unique_ptr<MYSQL_STMT, decltype(&mysql_stmt_close)>;

Statement prepare(MYSQL* handle, const std::string& sql) {
  Statement statement(mysql_stmt_init(handle), mysql_stmt_close);
  REQUIRE(mysql_stmt_prepare(statement.get(), sql.data(), sql.size()) == 0);
  return statement;
}

TEST_CASE("work that the application commits on PostgreSQL by itself is reported as a hazard") {
  Bank bank(both_servers);
  const std::vector<Script> scripts{
      {"COMMIT"},
      {"END"},
      {"COMMIT AND CHAIN"},
      {"COMMIT; BEGIN"},
      {"ROLLBACK", stray_write},
      {"ROLLBACK; " + stray_write + "; COMMIT; BEGIN"},
      {"SAVEPOINT s", "ROLLBACK", stray_write},
      {"SAVEPOINT s", "ROLLBACK; " + stray_write},
      {"SAVEPOINT s", "ROLLBACK", stray_write, "BEGIN"},
      {"SELECT 1/0", "COMMIT", stray_write},
      {"SET CONSTRAINTS ALL DEFERRED; INSERT INTO late VALUES (1), (1)", "COMMIT", stray_write},
      {"ROLLBACK", "DO $$ BEGIN " + stray_write + "; COMMIT; RAISE 'late'; END $$"},
  };
  bank[Engine::postgres].query("CREATE TABLE late (i INT UNIQUE DEFERRABLE)");
  const auto [connection_is_lost, end] =
      GENERATE(std::pair{false, &tx_commit}, std::pair{true, &tx_rollback});
  for (const Script& script : scripts) {
    CAPTURE(script, connection_is_lost, end == &tx_commit);
    const Balances before = bank.balances();
    begin_with_deposit(bank);
    const Client postgres = Client::enlisted(Engine::postgres);
    const std::string id = connection_id(Engine::postgres, postgres);
    for (const std::string& sql : script) postgres.succeeds(sql);
    if (connection_is_lost) {
      end_connection(bank[Engine::postgres], id);
      CHECK_FALSE(postgres.succeeds("SELECT 1"));
    }
    CHECK(end() == TX_HAZARD);
    CHECK_THAT(flextx_last_error(), has("postgres: ") && has("the application ended the transaction"));
    const Balances after = bank.balances();
    CHECK(after[0] > before[0]);
    CHECK(after[1] == before[1]);
  }
  CHECK(run_cli({"recover"}).status == 3);
}

TEST_CASE("a ROLLBACK that the application sends to PostgreSQL rolls back everywhere") {
  const Bank bank(both_servers);
  for (const char* sql : {"ROLLBACK", "ABORT", "ROLLBACK AND CHAIN", "ROLLBACK; BEGIN",
                          "SAVEPOINT s; ROLLBACK", "SAVEPOINT s; ROLLBACK AND CHAIN"}) {
    CAPTURE(sql);
    begin_with_deposit(bank);
    Client::enlisted(Engine::postgres).query(sql);
    CHECK(tx_commit() == TX_ROLLBACK);
    CHECK_THAT(flextx_last_error(), has("the application ended the transaction"));
  }
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a transaction that the application chains in place of its PostgreSQL branch is not committed") {
  const Bank bank({Engine::postgres});
  begin_with_deposit(bank);
  Client::enlisted(Engine::postgres).query("SAVEPOINT s; ROLLBACK AND CHAIN; " + stray_write);
  CHECK(tx_commit() != TX_OK);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a lost PostgreSQL connection is a plain rollback even after a savepoint was undone") {
  Bank bank(both_servers);
  const std::string last = GENERATE("SELECT 1", "SELECT 1/0");
  begin_with_deposit(bank);
  const Client postgres = Client::enlisted(Engine::postgres);
  postgres.query("SAVEPOINT s; ROLLBACK TO s; RELEASE s");
  const std::string id = connection_id(Engine::postgres, postgres);
  postgres.succeeds(last);
  end_connection(bank[Engine::postgres], id);
  CHECK_FALSE(postgres.succeeds("SELECT 1"));
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a COMMIT whose result the application leaves unread is reported as a hazard") {
  const Bank bank(both_servers);
  const bool in_pipeline = GENERATE(false, true);
  CAPTURE(in_pipeline);
  begin_with_deposit(bank);
  PGconn* const handle = flextx_postgres("postgres");
  if (in_pipeline) {
    REQUIRE(PQenterPipelineMode(handle) == 1);
    for (const char* sql : {"SELECT 1", "COMMIT"})
      REQUIRE(PQsendQueryParams(handle, sql, 0, nullptr, nullptr, nullptr, nullptr, 0) == 1);
    REQUIRE(PQpipelineSync(handle) == 1);
  } else {
    REQUIRE(PQsendQuery(handle, "SELECT 1; COMMIT") == 1);
  }
  CHECK(tx_commit() == TX_HAZARD);
  CHECK(bank.balances() == Balances{105, 100});
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
}

TEST_CASE("an unfinished command rolls the transaction back and leaves the handle usable") {
  const auto library = either_library();
  const Bank bank(both_servers);
  begin_with_deposit(bank);
  SECTION("an unread PostgreSQL result") {
    REQUIRE(PQsendQuery(flextx_postgres("postgres"), "SELECT 1") == 1);
  }
  SECTION("a COPY") { Client::enlisted(Engine::postgres).query("COPY transfers FROM STDIN"); }
  SECTION("unread MariaDB rows") {
    REQUIRE(mysql_query(flextx_mysql("mysql"), "SELECT * FROM accounts") == 0);
  }
  SECTION("an unread MariaDB reply") { REQUIRE(mysql_send_query(flextx_mysql("mysql"), "DO 1", 4) == 0); }
  CHECK(tx_commit() == TX_ROLLBACK);
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("nothing autocommits after the application resets a connection in a transaction") {
  const auto library = either_library();
  Bank bank(both_servers);
  const User other(bank[Engine::mysql]);
  begin_with_deposit(bank);
  Engine engine = Engine::mysql;
  SECTION("PQreset") {
    engine = Engine::postgres;
    PQreset(flextx_postgres("postgres"));
  }
  SECTION("mysql_reset_connection") { mysql_reset_connection(flextx_mysql("mysql")); }
  SECTION("mysql_change_user") {
    const char* const name = other.name().c_str();
    mysql_change_user(flextx_mysql("mysql"), name, name, bank[engine].name().c_str());
  }
  if (engine == Engine::mysql && !is_tapped()) {
    // flextx cannot prevent that, and says so.
    CHECK(tx_commit() == TX_HAZARD);
    return;
  }
  for (int tries = 0; tries < 3; ++tries) CHECK_FALSE(Client::enlisted(engine).succeeds(stray_write));
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has(to_string(engine) + ": the application reset the connection"));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("the limit on lock waits survives a reset between transactions") {
  const auto library = either_library();
  const Bank bank(both_servers, "[timeouts]\nlock = \"7s\"\n");
  REQUIRE(tx_open() == TX_OK);
  const Client postgres = Client::enlisted(Engine::postgres);
  const Client mysql = Client::enlisted(Engine::mysql);
  SECTION("PQreset") { PQreset(flextx_postgres("postgres")); }
  SECTION("DISCARD ALL") { postgres.query("DISCARD ALL"); }
  SECTION("RESET ALL") { postgres.query("RESET ALL"); }
  SECTION("mysql_reset_connection") { REQUIRE(mysql_reset_connection(flextx_mysql("mysql")) == 0); }
  REQUIRE(tx_begin() == TX_OK);
  CHECK(postgres.query("SHOW lock_timeout") == Rows{{"7s"}});
  CHECK(mysql.query("SELECT @@innodb_lock_wait_timeout, @@lock_wait_timeout") == Rows{{"7", "7"}});
  CHECK(tx_commit() == TX_OK);
}

TEST_CASE("MariaDB refuses the statements that would end a branch and the transaction stays whole") {
  const Bank bank(both_servers);
  begin_with_deposit(bank);
  const Client mysql = Client::enlisted(Engine::mysql);
  for (const char* sql :
       {"COMMIT", "COMMIT AND CHAIN", "COMMIT RELEASE", "ROLLBACK", "ROLLBACK AND CHAIN", "BEGIN",
        "CREATE TABLE t (i INT)", "TRUNCATE transfers", "LOCK TABLES accounts WRITE"}) {
    CHECK_THROWS_WITH(mysql.query(sql), has("ACTIVE state"));
  }
  mysql.query("SET autocommit = 0");
  mysql.succeeds("SET autocommit = 1");
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("automatic reconnection cannot carry a MariaDB branch on to a new connection") {
  Bank bank(both_servers);
  // Without the client hook, flextx can turn it off only as a transaction begins.
  const bool before_begin = GENERATE(true, false) || !is_tapped();
  CAPTURE(before_begin);
  REQUIRE(tx_open() == TX_OK);
  MYSQL* const handle = flextx_mysql("mysql");
  const Client mysql(Engine::mysql, handle);
  const std::string id = connection_id(Engine::mysql, mysql);
  if (before_begin) turn_on_reconnect(handle);
  begin_with_deposit(bank);
  if (!before_begin) turn_on_reconnect(handle);
  end_connection(bank[Engine::mysql], id);
  for (int tries = 0; tries < 3; ++tries) {
    CHECK(mysql_ping(handle) != 0);
    CHECK_FALSE(mysql.succeeds(stray_write));
  }
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

#ifdef MARIADB_PACKAGE_VERSION_ID
TEST_CASE("a MariaDB connection that the application replaces by force is reported as a hazard") {
  Bank bank(both_servers);
  begin_with_deposit(bank);
  MYSQL* const handle = flextx_mysql("mysql");
  turn_on_reconnect(handle);
  REQUIRE((mariadb_reconnect(handle) == 0 || mariadb_reconnect(handle) == 0));
  Client::enlisted(Engine::mysql).query(stray_write);
  CHECK(tx_commit() == TX_HAZARD);
  CHECK(bank.balances() == Balances{100, 101});
}
#endif

TEST_CASE("a MariaDB statement that was prepared before the transaction takes part in it") {
  const HookedResource objector([](const auto& call) { return call.name == "prepare" ? XA_RBOTHER : XA_OK; });
  const Bank bank({Engine::mysql}, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  const Statement statement = prepare(flextx_mysql("mysql"), stray_write);
  REQUIRE(tx_begin() == TX_OK);
  REQUIRE(mysql_stmt_execute(statement.get()) == 0);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a MariaDB lock wait that timed out dooms the transaction however it was ignored") {
  Bank bank(both_servers);
  const Client holder = bank[Engine::mysql].connect();
  holder.query("BEGIN");
  holder.query(Bank::deposit_sql(1, 2));
  begin_with_deposit(bank);
  MYSQL* const handle = flextx_mysql("mysql");
  const Client mysql(Engine::mysql, handle);
  mysql.query("SET innodb_lock_wait_timeout = 0");
  const std::string blocked_read = "SELECT * FROM accounts FOR UPDATE";
  const Statement write = prepare(handle, Bank::deposit_sql(1, 2));
  const Statement read = prepare(handle, blocked_read);
  const Statement harmless(mysql_stmt_init(handle), mysql_stmt_close);

  SECTION("a query") { CHECK_FALSE(mysql.succeeds(Bank::deposit_sql(1, 2))); }
  SECTION("a query's rows") { CHECK_FALSE(mysql.succeeds(blocked_read)); }
  SECTION("a query's skipped rows") {
    if (mysql_query(handle, blocked_read.c_str()) == 0) mysql_free_result(mysql_use_result(handle));
  }
  SECTION("a statement") { CHECK(mysql_stmt_execute(write.get()) != 0); }
  SECTION("a statement's rows") {
    CHECK((mysql_stmt_execute(read.get()) != 0 || mysql_stmt_store_result(read.get()) != 0));
  }
  SECTION("a statement's skipped rows") {
    mysql_stmt_execute(read.get());
    mysql_stmt_reset(read.get());
  }
  CHECK(mysql_stmt_prepare(harmless.get(), "DO 1", 4) == 0);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("mysql: ") && has("Lock wait timeout"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a kept handle fails cleanly while its server cannot be reached") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank({engine});
  std::optional<User> user(std::in_place, bank[engine]);
  bank.configure(Bank::resource(to_string(engine), user->url()));
  REQUIRE(tx_open() == TX_OK);
  const Client kept = Client::enlisted(engine);
  connection_killer(bank[engine], kept)();
  user.reset();
  CHECK(tx_begin() == TX_ERROR);
  CHECK_FALSE(kept.succeeds(stray_write));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a MySQL branch is prepared only if its handle was used") {
  const auto library = either_library();
  const HookedResource writer;
  Bank bank({Engine::mysql}, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  const Client kept = Client::enlisted(Engine::mysql);
  const auto prepares_so_far = [&](bool uses_handle) {
    REQUIRE(tx_begin() == TX_OK);
    if (uses_handle) kept.query(Bank::deposit_sql(5));
    REQUIRE(tx_commit() == TX_OK);
    return std::ranges::count(writer.history(), "prepare");
  };
  CHECK(prepares_so_far(false) == 0);
  CHECK(prepares_so_far(true) == 1);
  CHECK(prepares_so_far(false) == 1);
  CHECK(bank.balances() == bank.everywhere(105));
}

}  // namespace
}  // namespace flextx::test
