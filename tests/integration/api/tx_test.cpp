#include <flextx/flextx.h>

#include <future>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"

namespace flextx::test {
namespace {

using Names = std::vector<std::string>;

TEST_CASE("a commit reaches all three engines and a rollback none") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));

  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(7);
  CHECK(tx_rollback() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.run_files() == 0);
}

TEST_CASE("an ignored PostgreSQL failure rolls everything back and gives the reason") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK_FALSE(Client::enlisted(Engine::postgres).succeeds("SELECT 1/0"));
  CHECK_FALSE(Client::enlisted(Engine::postgres).succeeds("SELECT 1"));
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("postgres: ") && has("division by zero"));
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank.prepared_count() == 0);
}

TEST_CASE("a PostgreSQL failure that a savepoint undoes does not prevent the commit") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  const Client postgres = Client::enlisted(Engine::postgres);
  postgres.query("SAVEPOINT s");
  CHECK_FALSE(postgres.succeeds("SELECT 1/0"));
  postgres.query("ROLLBACK TO s");
  bank.deposit(5);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("two SQLite files commit as one") {
  Bank first({Engine::sqlite});
  const Database second(Engine::sqlite);
  second.query("PRAGMA journal_mode = delete");
  second.query("CREATE TABLE t (i)");
  first.configure(Bank::resource("sqlite", first[Engine::sqlite].url()) +
                  Bank::resource("second", second.url()));
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  first.deposit(5);
  Client::enlisted(Engine::sqlite, "second").query("INSERT INTO t VALUES (1)");
  CHECK(tx_commit() == TX_OK);
  CHECK(first.balances() == first.everywhere(105));
  CHECK(second.number("SELECT COUNT(*) FROM t") == 1);
}

TEST_CASE("a lone writer commits in one phase beside readers and untouched resources") {
  const HookedResource writer;
  const Bank bank(all_engines, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  Client::enlisted(Engine::postgres).query("SELECT * FROM accounts");
  Client::enlisted(Engine::sqlite).query("SELECT * FROM accounts");
  CHECK(tx_commit() == TX_OK);
  CHECK(writer.history() == Names{"start", "end", "commit one phase"});
}

TEST_CASE("an untouched SQLite resource takes no lock") {
  Bank bank({Engine::postgres, Engine::sqlite});
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  const auto other_thread = [&] {
    if (tx_open() != TX_OK || tx_begin() != TX_OK) return TX_ERROR;
    bank.deposit(1, 2);
    return tx_commit();
  };
  CHECK(std::async(std::launch::async, other_thread).get() == TX_OK);
  CHECK(tx_commit() == TX_OK);
}

TEST_CASE("local work that is open makes tx_begin return TX_OUTSIDE and stays intact") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank;
  REQUIRE(tx_open() == TX_OK);
  const Client local = Client::enlisted(engine);
  local.query("BEGIN");
  local.query(Bank::deposit_sql(1, 2));
  CHECK(tx_begin() == TX_OUTSIDE);
  CHECK_THAT(flextx_last_error(), has(to_string(engine) + ": a local transaction"));
  local.query("COMMIT");
  CHECK(bank[engine].number("SELECT balance FROM accounts WHERE id = 2") == 101);

  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK(tx_commit() == TX_OK);
}

TEST_CASE("a kept handle works again after its server has crashed and come back") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  CAPTURE(engine);
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  const Client kept = Client::enlisted(engine);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(1);

  crash_server(engine);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(tx_begin() == TX_ERROR);
  CHECK_THAT(flextx_last_error(), has(to_string(engine) + ": "));
  start_server(engine);

  REQUIRE(tx_begin() == TX_OK);
  CHECK(Client::enlisted(engine).handle() == kept.handle());
  bank.deposit(5);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("chained mode begins the next transaction on every engine") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_set_transaction_control(TX_CHAINED) == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK(tx_commit() == TX_OK);
  bank.deposit(7);
  CHECK(tx_rollback() == TX_OK);
  CHECK(tx_info(nullptr) == 1);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("with TX_COMMIT_DECISION_LOGGED tx_commit returns while phase two is still running") {
  std::promise<void> go_on;
  const HookedResource slow([released = go_on.get_future().share()](const HookedResource::Call& call) {
    if (call.name == "commit") released.wait();
    return XA_OK;
  });
  const Bank bank(all_engines, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_set_commit_return(TX_COMMIT_DECISION_LOGGED) == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK(tx_commit() == TX_OK);
  CHECK(slow.prepared().size() == 1);
  CHECK(eventually([&] { return bank.balances() == bank.everywhere(105); }));
  go_on.set_value();
  CHECK(eventually([&] { return slow.prepared().empty(); }));
  CHECK(tx_close() == TX_OK);
  CHECK(bank.run_files() == 0);
}

TEST_CASE("kept handles can be used at once after a commit that returned early") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_set_commit_return(TX_COMMIT_DECISION_LOGGED) == TX_OK);
  const Client mysql = Client::enlisted(Engine::mysql);
  for (int i = 1; i <= 100; ++i) {
    REQUIRE(tx_begin() == TX_OK);
    bank.deposit(1);
    REQUIRE(tx_commit() == TX_OK);
    if (i % 2 == 0) REQUIRE(mysql.number("SELECT balance FROM accounts WHERE id = 1") == 100 + i);
  }
  CHECK(tx_close() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(200));
  CHECK(bank.run_files() == 0);
}

TEST_CASE("a timeout frees the locks of an idle transaction and nothing commits afterwards") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_set_transaction_timeout(1) == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  for (const Database& database : bank.databases()) database.query(Bank::deposit_sql(1));

  TXINFO info{};
  CHECK(tx_info(&info) == 1);
  CHECK(info.transaction_state == TX_TIMEOUT_ROLLBACK_ONLY);
  for (const Engine engine : all_engines)
    CHECK_FALSE(Client::enlisted(engine).succeeds(Bank::deposit_sql(50)));
  const Client kept = Client::enlisted(Engine::postgres);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("timed out"));
  CHECK(bank.balances() == bank.everywhere(101));
  CHECK(kept.number("SELECT 1") == 1);
}

TEST_CASE("a handle of the wrong name or kind is null and the error says why") {
  const Bank bank({Engine::sqlite});
  CHECK(flextx_sqlite("sqlite") == nullptr);
  CHECK_THAT(flextx_last_error(), has("tx_open"));
  REQUIRE(tx_open() == TX_OK);
  CHECK(flextx_sqlite("typo") == nullptr);
  CHECK_THAT(flextx_last_error(), has("'typo'") && has("has sqlite"));
  CHECK(flextx_postgres("sqlite") == nullptr);
  CHECK_THAT(flextx_last_error(), has("SQLite"));
  CHECK(flextx_mysql(nullptr) == nullptr);
}

TEST_CASE("asking for a handle that does not exist leaves the transaction only a rollback") {
  const Bank bank({Engine::sqlite});
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  PQclear(PQexec(flextx_postgres("typo"), "SELECT 1"));
  TXINFO info{};
  CHECK(tx_info(&info) == 1);
  CHECK(info.transaction_state == TX_ROLLBACK_ONLY);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("'typo'"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("tx_open fails whole when a server refuses and does not show the password") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  Bank bank({engine});
  bank.configure(Bank::resource("db", bank[engine].url_as("nobody", "hunter2")));
  CHECK(tx_open() == TX_ERROR);
  CHECK_THAT(flextx_last_error(), has("db: ") && has("nobody") && !has("hunter2"));
  CHECK(tx_begin() == TX_PROTOCOL_ERROR);
}

}  // namespace
}  // namespace flextx::test
