// Closed nesting on the three engines, and on foreign switches.
#include <flextx/flextx.h>

#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

void deposit(Transaction& transaction, const Bank& bank, int amount) {
  for (const Database& database : bank.databases())
    transaction.execute(to_string(database.engine()), Bank::deposit_sql(amount));
}

TEST_CASE("a child rolls back alone and the commit of one is provisional") {
  const bool commits = GENERATE(true, false);
  Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(1);
  REQUIRE(flextx_nested_begin() == TX_OK);
  bank.deposit(10);
  REQUIRE(flextx_nested_begin() == TX_OK);
  bank.deposit(100);
  CHECK(flextx_nested_commit() == TX_OK);
  CHECK(flextx_nested_rollback() == TX_OK);
  REQUIRE(flextx_nested_begin() == TX_OK);
  bank.deposit(1000, 2);
  CHECK(flextx_nested_commit() == TX_OK);
  for (const Engine engine : both_servers) CHECK(is_locked(bank[engine], 2));
  CHECK(bank.balances(2) == bank.everywhere(100));
  CHECK((commits ? tx_commit() : tx_rollback()) == TX_OK);
  CHECK(bank.balances(1) == bank.everywhere(commits ? 101 : 100));
  CHECK(bank.balances(2) == bank.everywhere(commits ? 1100 : 100));
}

TEST_CASE("a child whose PostgreSQL statement failed cannot commit and its parent can") {
  Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(1);
  REQUIRE(flextx_nested_begin() == TX_OK);
  bank.deposit(10);
  CHECK_FALSE(Client::enlisted(Engine::postgres).succeeds("SELECT 1 / 0"));
  CHECK(flextx_nested_begin() == TX_ERROR);
  CHECK(flextx_nested_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("postgres: a statement failed: division by zero"));
  bank.deposit(1);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("a resource that is first used inside a child is undone with it and stays usable") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres, {Engine::mysql}});
  const Engine failing = GENERATE(from_range(all_engines));
  CAPTURE(protocols, failing);
  Bank bank(all_engines, "", protocols);
  Manager manager;
  Transaction top = manager.begin();
  {
    Transaction child = top.child();
    Transaction grandchild = child.child();
    deposit(grandchild, bank, 100);
    CHECK_THROWS_WITH(child.execute("postgres", "SELECT 1"), has("a nested transaction is open"));
    grandchild.commit();
    CHECK_THROWS_AS(child.execute(to_string(failing), "INSERT INTO accounts VALUES (1, 0)"), StatementError);
    CHECK_THROWS_AS(child.commit(), RolledBack);
  }
  {
    Transaction forgotten = top.child();
    deposit(forgotten, bank, 10);
  }
  deposit(top, bank, 1);
  top.commit();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a handle that is first asked for inside a child outlasts its rollback") {
  Bank bank({Engine::postgres, Engine::mysql});
  Manager manager;
  Transaction top = manager.begin();
  deposit(top, bank, 1);
  Transaction child = top.child();
  const Client client(Engine::postgres, child.postgres("postgres"));
  client.query(Bank::deposit_sql(10));
  child.rollback();
  client.query(Bank::deposit_sql(0));
  top.commit();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a lock wait that times out in a child is cured by its rollback") {
  const Engine engine = GENERATE(from_range(both_servers));
  CAPTURE(engine);
  Bank bank({engine}, "[timeouts]\nlock = '1s'\n");
  const Client obstacle = bank[engine].connect();
  obstacle.query("BEGIN");
  obstacle.query(Bank::deposit_sql(0, 2));
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(1);
  REQUIRE(flextx_nested_begin() == TX_OK);
  CHECK_FALSE(Client::enlisted(engine).succeeds(Bank::deposit_sql(5, 2)));
  CHECK(flextx_nested_commit() == TX_ROLLBACK);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a connection that is lost in a child takes the top level with it") {
  const Engine engine = GENERATE(from_range(both_servers));
  CAPTURE(engine);
  Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(1);
  REQUIRE(flextx_nested_begin() == TX_OK);
  connection_killer(bank[engine], Client::enlisted(engine))();
  CHECK(flextx_nested_rollback() == TX_OK);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a replay after a crash leaves out the children that rolled back") {
  const HookedResource fuse;
  Bank bank({Engine::postgres, Engine::sqlite}, "", {{}, {Engine::postgres}});
  const Proxy proxy(Engine::postgres, Proxy::at_logical_commits());
  const auto configure = [&](const std::string& url) {
    bank.configure(HookedResource::config() + Bank::resource("postgres", url) + "protocol = 'logical-log'\n" +
                   Bank::resource("sqlite", bank[Engine::sqlite].url()));
  };
  configure(bank[Engine::postgres].url_at(proxy.port()));
  Process program([&] {
    const HookedResource dies(HookedResource::die_at("commit"));
    Manager manager;
    Transaction top = manager.begin();
    top.enlist("hooked");
    for (const int amount : {1, 10, 100}) {
      Transaction child = top.child();
      deposit(child, bank, amount);
      if (amount != 10) child.commit();
    }
    top.commit();
    return 0;
  });
  REQUIRE(program.wait() == killed);
  configure(bank[Engine::postgres].url());
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(201));
}

TEST_CASE("nesting out of turn is refused and changes nothing") {
  Bank bank({Engine::sqlite});
  CHECK(flextx_nested_begin() == TX_PROTOCOL_ERROR);
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  CHECK(flextx_nested_commit() == TX_PROTOCOL_ERROR);
  CHECK(flextx_nested_rollback() == TX_PROTOCOL_ERROR);
  for (int depth = 0; depth < 64; ++depth) REQUIRE(flextx_nested_begin() == TX_OK);
  CHECK(flextx_nested_begin() == TX_ERROR);
  CHECK_THAT(flextx_last_error(), has("at most 64 deep"));
  bank.deposit(1);
  CHECK(tx_commit() == TX_PROTOCOL_ERROR);
  for (int depth = 0; depth < 64; ++depth) REQUIRE(flextx_nested_commit() == TX_OK);
  CHECK(tx_commit() == TX_OK);

  REQUIRE(tx_begin() == TX_OK);
  REQUIRE(flextx_nested_begin() == TX_OK);
  bank.deposit(1);
  CHECK(tx_rollback() == TX_OK);
  CHECK(tx_info(nullptr) == 0);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("on a foreign switch each child is a branch of its own") {
  std::string calls;
  const HookedResource hooked([&](const HookedResource::Call& call) {
    const char* const flag = (call.flags & (TMSUSPEND | TMRESUME)) != 0 ? "*" : "";
    if (call.xid.valid()) calls += call.name + flag + std::string(call.xid.bqual().substr(6)) + " ";
    return XA_OK;
  });
  Bank bank({}, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  REQUIRE(flextx_nested_begin() == TX_OK);
  CHECK(flextx_nested_rollback() == TX_OK);
  CHECK(std::exchange(calls, {}) == "start end* start.1 end.1 rollback.1 start* ");
  REQUIRE(flextx_nested_begin() == TX_OK);
  CHECK(flextx_nested_commit() == TX_OK);
  CHECK(tx_commit() == TX_OK);
  CHECK(calls == "end* start.2 end.2 start* end prepare prepare.2 commit commit.2 ");
}

TEST_CASE("a switch that registers dynamically is refused a child") {
  const HookedResource hooked({}, TMREGISTER);
  Bank bank({Engine::sqlite}, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  CHECK(flextx_nested_begin() == TX_ERROR);
  CHECK_THAT(flextx_last_error(), has("hooked: its switch registers dynamically"));
  bank.deposit(1);
  CHECK(tx_commit() == TX_OK);
}

}  // namespace
}  // namespace flextx::test
