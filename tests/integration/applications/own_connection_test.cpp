#include "tests/integration/applications/helpers.hpp"
#include "tests/support/pgbouncer.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

TEST_CASE("work on the application's own connections commits and rolls back as one") {
  const Protocols protocols =
      GENERATE(Protocols{}, Protocols{Engine::postgres}, Protocols{Engine::mysql}, Protocols{Engine::sqlite});
  CAPTURE(protocols);
  Bank bank(all_engines, "", protocols);
  Manager manager(bank.config());
  std::map<Engine, Client> own;
  for (const Engine engine : all_engines) own.emplace(engine, bank[engine].connect());
  for (const bool commits : {true, false, true}) {
    Transaction tx = manager.begin({.key = unique_name()});
    for (const auto& [engine, client] : own) {
      enlist_own(tx, engine, client);
      client.query(Bank::deposit_sql(1));
      tx.execute(to_string(engine), "UPDATE accounts SET balance = balance + :more WHERE id = 1",
                 {{"more", 2}});
      CHECK(handle_of(tx, engine).handle() == client.handle());
    }
    commits ? tx.commit() : tx.rollback();
  }
  CHECK(bank.balances() == bank.everywhere(106));
  // Each is an ordinary connection again.
  for (const auto& [engine, client] : own) client.query(Bank::deposit_sql(1));
  CHECK(bank.balances() == bank.everywhere(107));
  CHECK(bank.prepared_count() == 0);
}

TEST_CASE("an own connection can nest, only read, or stay unused") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank;
  Manager manager(bank.config());
  const Client own = bank[engine].connect();
  Transaction tx = manager.begin();
  enlist_own(tx, engine, own);
  own.query(Bank::deposit_sql(1));
  {
    const Transaction child = tx.child();
    own.query(Bank::deposit_sql(10));
    CHECK_FALSE(own.succeeds("INSERT INTO accounts VALUES (1, 0)"));
  }
  tx.commit();
  for (const bool reads : {true, false}) {
    tx = manager.begin();
    enlist_own(tx, engine, own);
    if (reads) CHECK(own.number("SELECT balance FROM accounts WHERE id = 1") == 101);
    for (const Engine other : all_engines) {
      if (other != engine) tx.execute(to_string(other), Bank::deposit_sql(1, 2));
    }
    tx.commit();
  }
  own.query(Bank::deposit_sql(2, 2));
  CHECK(bank.balances(2) == bank.everywhere(102));
}

TEST_CASE("an own connection to another database, or with work open, is refused and left as it was") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  Manager manager(bank.config());
  const Database other(engine);
  const Client stranger = other.connect();
  Transaction tx = manager.begin();
  CHECK_THROWS_WITH(enlist_own(tx, engine, stranger), has("recovery would look in"));
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK(stranger.number("SELECT 7") == 7);

  const Client busy = bank[engine].connect();
  busy.query("BEGIN");
  busy.query(Bank::deposit_sql(1));
  tx = manager.begin();
  CHECK_THROWS_WITH(enlist_own(tx, engine, busy), has("finish it first"));
  tx.rollback();
  busy.query("COMMIT");
  CHECK(bank.balances() == bank.everywhere(101));

  tx = manager.begin();
  tx.execute(to_string(engine), "SELECT 1");
  CHECK_THROWS_WITH(enlist_own(tx, engine, busy), has("before the resource's first use"));
  tx = manager.begin();
  enlist_own(tx, engine, busy);
  CHECK_NOTHROW(enlist_own(tx, engine, busy));
  Transaction second = manager.begin();
  CHECK_THROWS_AS(enlist_own(second, engine, busy), StatementError);
  busy.query(Bank::deposit_sql(1));
  tx.commit();
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("a PostgreSQL connection gets its settings and its notice receiver back") {
  Bank bank;
  Manager manager(bank.config());
  const Client own = bank[Engine::postgres].connect();
  auto* const handle = static_cast<PGconn*>(own.handle());
  int notices = 0;
  PQsetNoticeReceiver(handle, [](void* count, const PGresult*) { ++*static_cast<int*>(count); }, &notices);
  const std::string state =
      "SELECT name, setting FROM pg_settings UNION ALL SELECT name, '' FROM pg_prepared_statements "
      "UNION ALL SELECT name, '' FROM pg_cursors ORDER BY 1";
  own.query("DO $$ BEGIN END $$");
  const Rows before = own.query(state);
  for (const bool commits : {true, false}) {
    Transaction tx = manager.begin({.isolation = Isolation::serializable, .label = "checkout"});
    enlist_own(tx, Engine::postgres, own);
    CHECK(own.query("SHOW lock_timeout") == Rows{{"10s"}});
    own.query("DO $$ BEGIN RAISE NOTICE 'heard'; END $$");
    deposit_everywhere(bank, tx, 1);
    commits ? tx.commit() : tx.rollback();
    CHECK(own.query(state) == before);
  }
  CHECK(notices == 2);
}

TEST_CASE("a MySQL connection gets its settings back, and holds no lock of flextx's") {
  Bank bank;
  Manager manager(bank.config());
  const Client own = bank[Engine::mysql].connect();
  const bool autocommits = GENERATE(true, false);
  own.query(std::string("SET unique_checks = 0, autocommit = ") + (autocommits ? "1" : "0"));
  const std::string state =
      "SELECT @@autocommit, @@unique_checks, @@innodb_lock_wait_timeout, @@session_track_system_variables";
  const Rows before = own.query(state);
  Transaction tx = manager.begin({.isolation = Isolation::read_committed});
  enlist_own(tx, Engine::mysql, own);
  CHECK_FALSE(own.succeeds("COMMIT"));
  tx.rollback();
  tx = manager.begin();
  enlist_own(tx, Engine::mysql, own);
  deposit_everywhere(bank, tx, 1);
  tx.commit();
  CHECK(own.query(state) == before);
  CHECK(own.number("SELECT RELEASE_ALL_LOCKS()") == 0);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a SQLite connection gets its callbacks and pragmas back, or is refused with them") {
  Bank bank;
  Manager manager(bank.config());
  const int threading = GENERATE(SQLITE_OPEN_FULLMUTEX, SQLITE_OPEN_NOMUTEX);
  const std::string url = bank[Engine::sqlite].url();
  const std::string path = url.substr(7, url.find('?') - 7);
  sqlite3* handle = nullptr;
  REQUIRE(sqlite3_open_v2(path.c_str(), &handle, SQLITE_OPEN_READWRITE | threading, nullptr) == SQLITE_OK);
  const std::shared_ptr<sqlite3> closer(handle, sqlite3_close);
  const Client own(Engine::sqlite, handle);
  int traced = 0;
  int steps = 0;
  sqlite3_trace_v2(
      handle, SQLITE_TRACE_ROW,
      [](unsigned, void* count, void*, void*) { return ++*static_cast<int*>(count) * 0; }, &traced);
  sqlite3_progress_handler(handle, 1, [](void* count) { return ++*static_cast<int*>(count) * 0; }, &steps);
  own.query("PRAGMA synchronous = NORMAL; PRAGMA busy_timeout = 1234");

  Transaction tx = manager.begin();
  tx.enlist("sqlite", handle);
  CHECK(own.number("PRAGMA synchronous") == 3);
  CHECK_FALSE(own.succeeds("COMMIT"));
  deposit_everywhere(bank, tx, 1);
  tx.commit();
  traced = steps = 0;
  CHECK(own.query("SELECT id FROM accounts WHERE id < 4").size() == 3);
  CHECK(traced == 3);
  CHECK(steps > 0);
  CHECK(own.number("PRAGMA synchronous") == 1);
  CHECK(own.number("PRAGMA busy_timeout") == 1234);

  static int commits = 0;
  commits = 0;
  sqlite3_commit_hook(handle, [](void*) { return ++commits * 0; }, nullptr);
  tx = manager.begin();
  CHECK_THROWS_WITH(tx.enlist("sqlite", handle), has("commit, rollback or pre-update hook"));
  own.query(Bank::deposit_sql(1));
  CHECK(commits == 1);
}

TEST_CASE("a library's COMMIT or ROLLBACK on PostgreSQL commits nothing, and nor does what it sends next") {
  const std::string ending = GENERATE("COMMIT", "END", "BEGIN; COMMIT", "COMMIT AND CHAIN", "ROLLBACK",
                                      "PREPARE TRANSACTION 'mine'");
  const std::string through = GENERATE("own", "guarded handle", "pooler");
  CAPTURE(ending, through);
  Bank bank;
  std::optional<PgBouncer> pooler;
  Configuration configuration = Configuration::from_file(bank.config());
  if (through == "guarded handle") configuration.set("resources.postgres.guard_commit", true);
  if (through == "pooler")
    configuration.set("resources.postgres.url", pooler.emplace(bank[Engine::postgres], "transaction").url());
  Manager manager(configuration);
  Client own(Engine::postgres, pooler ? pooler->url() : bank[Engine::postgres].url());
  Transaction tx = manager.begin();
  if (through == "guarded handle") {
    own = handle_of(tx, Engine::postgres);
  } else {
    enlist_own(tx, Engine::postgres, own);
  }
  deposit_everywhere(bank, tx, 1);
  if (ending == "PREPARE TRANSACTION 'mine'" && pooler) return tx.rollback();
  CHECK(own.succeeds(ending) == (ending == "ROLLBACK"));
  CHECK_FALSE(own.succeeds(Bank::deposit_sql(10)));
  CHECK_FALSE(own.succeeds("BEGIN; " + Bank::deposit_sql(10) + "; COMMIT"));
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK(bank.balances() == bank.everywhere(100));
  if (through == "own") own.query(Bank::deposit_sql(1, 2));
  manager.transact([&](Transaction& next) { deposit_everywhere(bank, next, 1); });
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("CLOSE ALL does not open the way for a library's COMMIT") {
  Bank bank;
  Manager manager(bank.config());
  const Client own = bank[Engine::postgres].connect();
  Transaction tx = manager.begin();
  enlist_own(tx, Engine::postgres, own);
  deposit_everywhere(bank, tx, 1);
  own.succeeds("CLOSE ALL");
  CHECK_FALSE(own.succeeds("COMMIT"));
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a timeout frees the locks of an own connection, and nothing on it commits afterwards") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  Manager manager(bank.config());
  const Client own = bank[engine].connect();
  Transaction tx = manager.begin();
  enlist_own(tx, engine, own);
  own.query(Bank::deposit_sql(10));
  CHECK(tx.cancel());
  manager.transact([&](Transaction& other) { deposit_everywhere(bank, other, 1); });
  if (engine == Engine::postgres) PQreset(static_cast<PGconn*>(own.handle()));
  CHECK_FALSE(own.succeeds(Bank::deposit_sql(10)));
  CHECK_THROWS_WITH(tx.commit(), has("cancelled"));
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a commit is delivered on flextx's connection when the application's is lost after the prepare") {
  const Engine engine = GENERATE(from_range(server_engines));
  CAPTURE(engine);
  Bank bank;
  Manager manager(bank.config());
  const Proxy proxy(
      engine, Proxy::at(engine == Engine::postgres ? "COMMIT PREPARED" : "XA COMMIT", Proxy::Action::cut));
  const Client own(engine, bank[engine].url_at(proxy.port()));
  Transaction tx = manager.begin();
  enlist_own(tx, engine, own);
  deposit_everywhere(bank, tx, 1);
  tx.commit();
  CHECK(eventually([&] { return bank.balances() == bank.everywhere(101); }));
  tx = manager.begin();
  CHECK_THROWS_AS(enlist_own(tx, engine, own), StatementError);
}

TEST_CASE("a PostgreSQL connection that is destroyed before its transaction rolls that back") {
  Bank bank;
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  {
    const Client own = bank[Engine::postgres].connect();
    enlist_own(tx, Engine::postgres, own);
    deposit_everywhere(bank, tx, 1);
  }
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("an own connection is accepted again after its server has restarted") {
  const Engine engine = GENERATE(from_range(server_engines));
  Bank bank({engine});
  Manager manager(bank.config());
  const auto deposit_on_own = [&] {
    const Client own = bank[engine].connect();
    manager.transact([&](Transaction& tx) {
      enlist_own(tx, engine, own);
      own.query(Bank::deposit_sql(1));
    });
  };
  deposit_on_own();
  crash_server(engine);
  start_server(engine);
  deposit_on_own();
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("a TX program can work on its own connections") {
  Bank bank;
  const Client postgres = bank[Engine::postgres].connect();
  const Client mysql = bank[Engine::mysql].connect();
  const Client sqlite = bank[Engine::sqlite].connect();
  auto* const own = static_cast<PGconn*>(postgres.handle());
  CHECK(flextx_use_postgres("postgres", own) == TX_PROTOCOL_ERROR);
  REQUIRE(tx_open() == TX_OK);
  CHECK(flextx_use_postgres("mysql", own) == TX_ERROR);
  REQUIRE(flextx_use_postgres("postgres", own) == TX_OK);
  REQUIRE(flextx_use_mysql("mysql", static_cast<MYSQL*>(mysql.handle())) == TX_OK);
  REQUIRE(flextx_use_sqlite("sqlite", static_cast<sqlite3*>(sqlite.handle())) == TX_OK);
  REQUIRE(tx_set_commit_return(GENERATE(TX_COMMIT_COMPLETED, TX_COMMIT_DECISION_LOGGED)) == TX_OK);
  for (const auto end : {tx_commit, tx_rollback, tx_commit}) {
    REQUIRE(tx_begin() == TX_OK);
    CHECK(flextx_postgres("postgres") == own);
    CHECK(flextx_use_postgres("postgres", nullptr) == TX_PROTOCOL_ERROR);
    for (const Client* client : {&postgres, &mysql, &sqlite}) client->query(Bank::deposit_sql(1));
    CHECK(end() == TX_OK);
  }
  CHECK(eventually([&] { return bank.balances() == bank.everywhere(102); }));
  CHECK(postgres.query("SHOW default_transaction_read_only") == Rows{{"off"}});

  postgres.query("BEGIN");
  CHECK(tx_begin() != TX_OK);
  CHECK_THAT(flextx_last_error(), has("finish it first"));
  REQUIRE(flextx_use_postgres("postgres", nullptr) == TX_OK);
  CHECK(flextx_postgres("postgres") != own);
  CHECK(flextx_use_postgres("postgres", own) == TX_PROTOCOL_ERROR);
}

}  // namespace
}  // namespace flextx::test
