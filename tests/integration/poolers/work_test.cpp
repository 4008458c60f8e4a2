// Each kind of work, by more clients than the pooler has sessions.
#include <set>

#include "tests/integration/poolers/pooled_bank.hpp"
#include "tests/support/dump_tools.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

Protocols log_for(Keys keys) { return keys == Keys::pooler ? Protocols{} : Protocols{Engine::postgres}; }

TEST_CASE("more clients than sessions commit transactions, keys and batches on one row, with either log") {
  const Keys keys = GENERATE(Keys::pooler, Keys::pooler_and_direct_url);
  PooledBank pooled(2, keys, log_for(keys));
  Manager manager;
  Batch batch;
  for (const Engine engine : both_servers)
    batch.add(to_string(engine), "UPDATE accounts SET balance = balance + :n WHERE id = 1", {{"n", 1}})
        .expect_rows(1);
  run_clients(6, [&](int client) {
    for (int round = 0; round < 3; ++round) {
      Transaction transaction =
          manager.begin({.key = std::to_string(client) + "/" + std::to_string(round), .label = "checkout"});
      deposit_in_both(transaction);
      transaction.commit();
      manager.commit(batch);
      manager.commit(batch, {.combine = true});
    }
  });
  CHECK(manager.has_committed("6/2"));
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(100 + (6 * 3 * 3)));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("a prepared branch commits although those who wait for its row want every session") {
  const bool switches_role = GENERATE(false, true);
  PooledBank pooled(2, Keys::pooler, {}, patient + HookedResource::config());
  const User other(pooled.postgres());
  std::vector<std::future<void>> waiters;
  const HookedResource hooked([&](const HookedResource::Call& call) {
    if (call.name != "prepare") return XA_OK;
    CHECK(eventually([&] { return pooled.postgres().prepared().size() == 1; }));
    for (int i = 0; i < 3; ++i)
      waiters.push_back(
          std::async(std::launch::async, [&] { pooled.pooler.connect().query(Bank::deposit_sql(10)); }));
    CHECK(await_lock_waits(pooled.postgres()));
    CHECK(eventually([&] { return pooled.pooler.waiting_clients() == 2; }));
    return XA_OK;
  });
  Manager manager;
  Transaction transaction = manager.begin();
  if (switches_role) transaction.execute("postgres", "SET LOCAL ROLE " + other.name());
  deposit_in_both(transaction);
  transaction.enlist("hooked");
  transaction.commit();
  for (std::future<void>& waiter : waiters) waiter.get();
  CHECK(pooled.bank.balances() == std::vector<std::int64_t>{131, 101});
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("after a TX commit or a veto, the handle is idle and the session is back with the pooler") {
  PooledBank pooled(1, Keys::pooler, {}, patient + HookedResource::config());
  const auto [vote, when] = GENERATE(table<int, COMMIT_RETURN>({{XA_OK, TX_COMMIT_COMPLETED},
                                                                {XA_OK, TX_COMMIT_DECISION_LOGGED},
                                                                {XA_RBROLLBACK, TX_COMMIT_COMPLETED}}));
  const HookedResource hooked(
      [vote = vote](const HookedResource::Call& call) { return call.name == "prepare" ? vote : XA_OK; });
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_set_commit_return(when) == TX_OK);
  const Client handle = Client::enlisted(Engine::postgres);
  for (int round = 0; round < 2; ++round) {
    REQUIRE(tx_begin() == TX_OK);
    pooled.bank.deposit(5);
    CHECK(tx_commit() == (vote == XA_OK ? TX_OK : TX_ROLLBACK));
    handle.query("INSERT INTO transfers VALUES (" + std::to_string(round) + ")");
    CHECK(pooled.postgres().number("SELECT COUNT(*) FROM transfers") == round + 1);
    CHECK(pooled.leftovers().empty());
    CHECK(eventually([&] { return pooled.postgres().prepared().empty(); }));
  }
  CHECK(tx_close() == TX_OK);
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(vote == XA_OK ? 110 : 100));
}

TEST_CASE("the application's own connection to the pooler comes back idle") {
  PooledBank pooled(1, Keys::pooler);
  Manager manager;
  const Client own = pooled.pooler.connect();
  Transaction transaction = manager.begin();
  transaction.enlist("postgres", static_cast<PGconn*>(own.handle()));
  deposit_in_both(transaction);
  transaction.commit();
  CHECK(PQtransactionStatus(static_cast<PGconn*>(own.handle())) == PQTRANS_IDLE);
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(101));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("plans whose steps wait prepared do not keep the one session from their later steps") {
  const Keys keys = GENERATE(Keys::pooler, Keys::pooler_and_direct_url);
  PooledBank pooled(1, keys, log_for(keys));
  Manager manager;
  const Plan plan = Plan::load(pooled.bank.scratch().write("plan.toml", R"toml(
name = "transfer"
[[step]]
name = "held"
resource = "postgres"
run = "UPDATE accounts SET balance = balance + 1 WHERE id = :id"
[[step]]
name = "early"
resource = "postgres"
after_success = "held"
run = "INSERT INTO transfers VALUES (:id)"
compensate = "DELETE FROM transfers WHERE id = :id"
[[step]]
name = "last"
resource = "mysql"
after_success = "early"
run = "UPDATE accounts SET balance = balance + 1 WHERE id = :id AND id < 4"
expect_rows = 1
)toml"));
  run_clients(4, [&](int id) { std::ignore = manager.run(plan, {{"id", id}}); });
  for (int id = 1; id <= 4; ++id)
    CHECK(pooled.bank.balances(id) == pooled.bank.everywhere(id < 4 ? 101 : 100));
  CHECK(pooled.postgres().query("SELECT id FROM transfers ORDER BY id") == Rows{{"1"}, {"2"}, {"3"}});
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("the logical log works behind a pooler") {
  PooledBank pooled(2, Keys::pooler, {{}, both_servers});
  Manager manager;
  run_clients(4, [&](int account) {
    manager.transact([&](Transaction& transaction) { deposit_in_both(transaction, account); });
  });
  for (int id = 1; id <= 4; ++id) CHECK(pooled.bank.balances(id) == pooled.bank.everywhere(101));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("a cancelled statement loses its locks, and the client beside it loses nothing") {
  PooledBank pooled(2, Keys::pooler);
  Manager manager;
  const Client bystander = pooled.pooler.connect();
  Transaction transaction = manager.begin();
  deposit_in_both(transaction);
  bystander.query("BEGIN; " + Bank::deposit_sql(7, 2));
  auto blocked = std::async(std::launch::async, [&] { deposit_in_both(transaction, 2); });
  REQUIRE(await_lock_waits(pooled.postgres()));
  transaction.cancel();
  CHECK_THROWS(blocked.get());
  CHECK(eventually([&] { return !is_locked(pooled.postgres()); }));
  bystander.query("COMMIT");
  CHECK(pooled.bank.balances(1) == pooled.bank.everywhere(100));
  CHECK(pooled.bank.balances(2) == std::vector<std::int64_t>{107, 100});
}

TEST_CASE("a transaction that times out in the pooler's queue frees its other locks, and changes nothing") {
  PooledBank pooled(1, Keys::pooler_and_direct_url);
  Manager manager;
  manager.transact([](Transaction& transaction) { deposit_in_both(transaction); });
  const Client bystander = pooled.pooler.connect();
  bystander.query("BEGIN");
  auto queued = std::async(std::launch::async, [&] {
    Transaction transaction = manager.begin(500ms);
    transaction.execute("mysql", Bank::deposit_sql(5));
    transaction.execute("postgres", Bank::deposit_sql(5));
    transaction.commit();
  });
  // On a slow machine it may time out before it queues.
  CHECK(eventually([&] {
    return pooled.pooler.waiting_clients() > 0 || queued.wait_for(0s) == std::future_status::ready;
  }));
  CHECK(eventually([&] { return !is_locked(pooled.bank[Engine::mysql]); }));
  bystander.query("COMMIT");
  CHECK_THROWS_WITH(queued.get(), has("timed out"));
  manager.transact([](Transaction& next) { deposit_in_both(next); });
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(102));
}

TEST_CASE("the flextx program sets up, works and recovers behind a pooler") {
  PooledBank pooled(1, Keys::pooler_and_direct_url, {Engine::postgres});
  const std::string deposit = Bank::deposit_sql(1);
  for (const std::vector<std::string>& command :
       std::vector<std::vector<std::string>>{{"init"},
                                             {"exec", "postgres=" + deposit, "mysql=" + deposit},
                                             {"list"},
                                             {"recover"},
                                             {"doctor"}}) {
    const Ran ran = run_cli(command);
    CAPTURE(command, ran.output, ran.errors);
    CHECK(ran.status == 0);
  }
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(101));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("the lock timeout holds in each transaction, whatever another client has left in the session") {
  PooledBank pooled(1, Keys::pooler, {}, "[timeouts]\nlock = \"7s\"\n");
  pooled.pooler.connect().query("SET lock_timeout = '1h'");
  Manager manager;
  CHECK(manager.begin().execute("postgres", "SHOW lock_timeout").rows.at(0).at(0).text() == "7s");
  CHECK(pooled.leftovers() == "lock_timeout = 3600000");
}

// Leaves both branches prepared, without a decision.
void die_in_doubt(PooledBank& pooled, const std::string& first_statement) {
  Process application([&] {
    const HookedResource hooked([&](const HookedResource::Call& call) {
      if (call.name == "prepare" && eventually([&] { return pooled.bank.prepared_count() == 2; }))
        raise(SIGKILL);
      return XA_OK;
    });
    Manager manager;
    Transaction transaction = manager.begin();
    transaction.execute("postgres", first_statement);
    deposit_in_both(transaction);
    transaction.enlist("hooked");
    transaction.commit();
    return 0;
  });
  REQUIRE(application.wait() == killed);
}

TEST_CASE("recovery goes past the pooler while those who wait for a prepared branch have every session") {
  PooledBank pooled(1, Keys::pooler_and_direct_url, {}, patient + HookedResource::config());
  die_in_doubt(pooled, "SELECT 1");
  auto waiter = std::async(std::launch::async, [&] { pooled.pooler.connect().query(Bank::deposit_sql(10)); });
  REQUIRE(await_lock_waits(pooled.postgres()));
  const HookedResource hooked;
  const Manager manager;
  waiter.get();
  CHECK(pooled.bank.balances() == std::vector<std::int64_t>{110, 100});
}

TEST_CASE("recovery through the pooler finishes another role's branch, and leaves that role in no session") {
  PooledBank pooled(2, GENERATE(Keys::none, Keys::pooler), {}, patient + HookedResource::config());
  const User login(pooled.postgres());
  const User owner(pooled.postgres());
  pooled.postgres().query("GRANT " + owner.name() + " TO " + login.name());
  pooled.pooler.kill();
  pooled.pooler.log_in_as(login.name());
  pooled.pooler.start();
  die_in_doubt(pooled, "SET LOCAL ROLE " + owner.name());
  const HookedResource hooked;
  Manager manager;
  CHECK(eventually([&] { return pooled.bank.prepared_count() == 0; }));

  // The first switch cannot be seen in the statement's text.
  for (const std::string& role :
       {"DO $$ BEGIN SET LOCAL ROLE " + owner.name() + "; END $$", "SET LOCAL ROLE " + owner.name()}) {
    Transaction transaction = manager.begin();
    transaction.execute("postgres", role);
    deposit_in_both(transaction);
    transaction.commit();
    CHECK(pooled.bank.prepared_count() == 0);
  }
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(102));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("serializable transactions with more clients than sessions cannot skew their writes") {
  PooledBank pooled(2, Keys::pooler_and_direct_url, GENERATE(Protocols{}, Protocols{Engine::postgres}));
  Manager manager;
  // Each takes 150 from its own database if the two accounts together have that much.
  run_clients(6, [&](int client) {
    const int account = 1 + (client % 3);
    const auto withdraw = [&](Transaction& transaction) {
      std::int64_t sum = 0;
      for (const Engine engine : both_servers) {
        const std::string query = "SELECT balance FROM accounts WHERE id = " + std::to_string(account);
        sum += transaction.execute(to_string(engine), query).rows.at(0).at(0).integer();
      }
      if (sum >= 150)
        transaction.execute(client <= 3 ? "postgres" : "mysql", Bank::deposit_sql(-150, account));
    };
    manager.transact({.isolation = Isolation::serializable}, withdraw, 100);
  });
  for (int id = 1; id <= 3; ++id) CHECK(pooled.bank.balances(id)[0] + pooled.bank.balances(id)[1] == 50);
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("snapshots agree while more writers than sessions commit, with either log") {
  PooledBank pooled(2, Keys::pooler_and_direct_url, GENERATE(Protocols{}, Protocols{Engine::postgres}));
  Manager manager;
  std::atomic<bool> is_over = false;
  auto writers = std::async(std::launch::async, run_clients, 4, [&](int account) {
    while (!is_over)
      manager.transact([&](Transaction& transaction) { deposit_in_both(transaction, account); });
  });
  std::set<std::string> totals;
  const auto sees_enough = [&] {
    Transaction view = manager.begin({.isolation = Isolation::snapshot});
    const auto total = [&](const char* resource) {
      return view.execute(resource, "SELECT SUM(balance) FROM accounts").rows.at(0).at(0).text();
    };
    CHECK(total("postgres") == total("mysql"));
    totals.insert(total("postgres"));
    view.commit();
    return totals.size() == 5;
  };
  CHECK(eventually(sees_enough));
  is_over = true;
  writers.get();
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("a backup and its restore go past the pooler") {
  const DumpTools tools;
  PooledBank pooled(1, Keys::pooler_and_direct_url, {Engine::postgres});
  Manager().transact([](Transaction& transaction) { deposit_in_both(transaction); });
  const std::string backup = pooled.bank.scratch() / "backup";
  const Ran saved = run_cli({"backup", backup});
  CAPTURE(saved.errors);
  REQUIRE(saved.status == 0);
  CHECK(pooled.leftovers().empty());

  pooled.postgres().query("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
  pooled.bank[Engine::mysql].query("DROP TABLE IF EXISTS accounts, transfers, flextx_steps, flextx_votes");
  const Ran restored = run_cli({"restore", backup});
  CAPTURE(restored.errors);
  REQUIRE(restored.status == 0);
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(101));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("without a direct_url, the global levels and backups are refused by name, and the others work") {
  PooledBank pooled(1, Keys::pooler);
  Manager manager;
  const auto deposit_at = [&](Isolation level) {
    manager.transact({.isolation = level}, [](Transaction& transaction) { deposit_in_both(transaction); });
  };
  CHECK_THROWS_WITH(deposit_at(Isolation::serializable), has("serializable") && has("give it a direct_url"));
  CHECK_THROWS_WITH(deposit_at(Isolation::snapshot), has("snapshot") && has("give it a direct_url"));
  CHECK_THAT(run_cli({"backup", pooled.bank.scratch() / "backup"}).errors,
             has("backup") && has("direct_url"));
  deposit_at(Isolation::read_committed);
  deposit_at(Isolation::repeatable_read);
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(102));
}

TEST_CASE("a transaction takes no more round trips behind a declared pooler than on a direct link") {
  const bool has_table_log = GENERATE(false, true);
  PooledBank pooled(2, Keys::pooler_and_direct_url,
                    has_table_log ? Protocols{Engine::postgres} : Protocols{});
  std::atomic<int> requests = 0;
  const Proxy counter(pooled.pooler.port(), [&](const std::string&) {
    ++requests;
    return Proxy::Action::pass;
  });
  std::string text = read_file(pooled.bank.config());
  const std::string& url = pooled.pooler.url();
  text.replace(text.find(url), url.size(), pooled.postgres().url_at(counter.port()));
  Manager manager(pooled.bank.scratch().write("counted.toml", text));
  // The statement, and then the commit, or the prepare and the commit. A connection that is new, or has been
  // idle for a moment, takes more on either route.
  CHECK(eventually([&] {
    for (int round = 0; round < 2; ++round) {
      requests = 0;
      manager.transact([](Transaction& transaction) { deposit_in_both(transaction); });
    }
    return requests == (has_table_log ? 2 : 3);
  }));
}

}  // namespace
}  // namespace flextx::test
