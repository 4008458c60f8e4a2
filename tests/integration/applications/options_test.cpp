#include <future>

#include "tests/integration/applications/helpers.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

constexpr const char* first_balance = "SELECT balance FROM accounts WHERE id = 1";

TEST_CASE("an isolation level holds for its transaction and for no later one") {
  const Engine engine = GENERATE(from_range(server_engines));
  CAPTURE(engine);
  Bank bank({engine});
  Manager manager(bank.config());
  const std::string name = to_string(engine);
  const auto sees_later_commit = [&](const TransactionOptions& options) {
    return manager.transact(options, [&](Transaction& tx) {
      const auto before = tx.execute(name, first_balance).one()[0].as<int>();
      bank[engine].query(Bank::deposit_sql(1));
      return tx.execute(name, first_balance).one()[0].as<int>() != before;
    });
  };
  const bool by_default = sees_later_commit({});
  CHECK(by_default == (engine == Engine::postgres));
  for (int round = 0; round < 3; ++round) {
    CHECK(sees_later_commit({.isolation = Isolation::read_committed}));
    CHECK(sees_later_commit({}) == by_default);
    CHECK_FALSE(sees_later_commit({.isolation = Isolation::repeatable_read}));
    CHECK(sees_later_commit(
        {.isolation = Isolation::repeatable_read, .isolation_of = {{name, Isolation::read_committed}}}));
    manager.transact({.isolation = by_default ? Isolation::serializable : Isolation::read_committed},
                     [&](Transaction& tx) { tx.enlist(name); });
    CHECK(sees_later_commit({}) == by_default);
  }
}

TEST_CASE("a read-only transaction cannot write, through execute or a handle, and the next one can") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank;
  Manager manager(bank.config());
  Transaction tx = manager.begin({.read_only = true});
  for (const Engine each : all_engines) CHECK(tx.execute(to_string(each), first_balance).one()[0] == 100);
  tx.commit();
  tx = manager.begin({.read_only = true});
  CHECK_THROWS_AS(tx.execute(to_string(engine), Bank::deposit_sql(1)), StatementError);
  tx = manager.begin({.read_only = true});
  CHECK_FALSE(handle_of(tx, engine).succeeds(Bank::deposit_sql(1)));
  tx.rollback();
  manager.transact([&](Transaction& next) { deposit_everywhere(bank, next, 5); });
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE(
    "read-only transactions on a SQLite file in WAL mode wait neither for each other nor for work under "
    "way") {
  Bank bank({Engine::sqlite}, "[timeouts]\nlock = \"100ms\"\n");
  bank[Engine::sqlite].query("PRAGMA journal_mode = WAL");
  Manager manager(bank.config());
  Transaction first = manager.begin({.read_only = true});
  CHECK(first.execute("sqlite", first_balance).one()[0] == 100);
  Transaction writer = manager.begin();
  deposit_everywhere(bank, writer, 1);
  Transaction second = manager.begin({.read_only = true});
  CHECK(second.execute("sqlite", first_balance).one()[0] == 100);
  writer.commit();
  CHECK(first.execute("sqlite", first_balance).one()[0] == 100);
  first.commit();
  second.commit();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("no reader gets past a SQLite branch that is in doubt") {
  Bank bank({Engine::sqlite, Engine::mysql}, "[timeouts]\nlock = \"50ms\"\n");
  bank[Engine::sqlite].query("PRAGMA journal_mode = WAL");
  Process dying([&] {
    const Proxy proxy(Engine::mysql, [&](std::string& request) {
      if (!has("XA PREPARE").match(request)) return Proxy::Action::pass;
      eventually([&] { return bank[Engine::sqlite].prepared().size() == 1; });
      raise(SIGKILL);
      return Proxy::Action::cut;
    });
    Manager(Configuration::from_file(bank.config())
                .set("resources.mysql.url", bank[Engine::mysql].url_at(proxy.port())))
        .transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
    return 0;
  });
  REQUIRE(dying.wait() == killed);

  // Another manager leaves the branch alone.
  Manager manager(bank.write_config("other", {}));
  std::vector<std::future<int>> readers(3);
  for (auto& reader : readers) {
    reader = std::async(std::launch::async, [&] {
      int reads = 0;
      for (int attempt = 0; attempt < 10; ++attempt) {
        try {
          manager.begin({.read_only = true}).execute("sqlite", first_balance);
          ++reads;
        } catch (const StatementError&) {  // Ignored: it is not counted.
        }
      }
      return reads;
    });
  }
  for (auto& reader : readers) CHECK(reader.get() == 0);
}

TEST_CASE("the options hold for the first transaction on a resource with the logical log") {
  Bank bank({Engine::postgres}, "", {.logical = {Engine::postgres}});
  Manager manager(bank.config());
  Transaction tx = manager.begin({.isolation = Isolation::repeatable_read, .read_only = true});
  CHECK(tx.execute("postgres", "SHOW transaction_isolation").one()[0] == "repeatable read");
  CHECK_THROWS_WITH(deposit_everywhere(bank, tx, 1), has("read-only"));
}

TEST_CASE("cancel frees a SQLite file while rows are streamed, and does nothing to a child that has ended") {
  Bank bank({Engine::sqlite});
  bank[Engine::sqlite].query("PRAGMA journal_mode = WAL");
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  Transaction child = tx.child();
  child.commit();
  CHECK_FALSE(child.cancel());
  deposit_everywhere(bank, tx, 10);
  int rows = 0;
  const auto cancel_and_write = [&](const RowView&) {
    ++rows;
    std::async(std::launch::async, [&] {
      tx.cancel();
      manager.transact([&](Transaction& other) { deposit_everywhere(bank, other, 1); }, 1);
    }).get();
  };
  CHECK_THROWS_WITH(tx.stream("sqlite", "SELECT id FROM accounts", {}, cancel_and_write), has("cancelled"));
  CHECK(rows == 1);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a label shows in PostgreSQL and in the reason for a timeout, as text") {
  Bank bank({Engine::postgres});
  Manager manager(bank.config());
  const std::string label = "it's \\ a label'; --";
  Transaction tx = manager.begin({.label = label});
  CHECK(tx.execute("postgres", "SHOW application_name").one()[0] == label);
  tx.commit();
  tx = manager.begin();
  CHECK(tx.execute("postgres", "SHOW application_name").one()[0] == "flextx");
  tx = manager.begin({.timeout = 50ms, .label = "checkout"});
  CHECK_THROWS_WITH(tx.execute("postgres", "SELECT pg_sleep(30)"), has("'checkout' timed out after 50 ms"));
}

TEST_CASE("a wrong option is refused by its name") {
  const Bank bank({Engine::sqlite});
  Manager manager(bank.config());
  CHECK_THROWS_WITH(manager.begin({.timeout = -1s}), has("negative"));
  CHECK_THROWS_WITH(manager.begin({.key = ""}), has("1 to 1,024 bytes"));
  CHECK_THROWS_WITH(manager.begin({.key = std::string(1025, 'k')}), has("1 to 1,024 bytes"));
  CHECK_THROWS_WITH(manager.begin({.read_only = true, .key = "k"}), has("read-only"));
  CHECK_THROWS_WITH(manager.begin({.label = "two\nlines"}), has("label"));
  CHECK_THROWS_WITH(manager.begin({.label = std::string(64, 'l')}), has("63 bytes"));
  CHECK_THROWS_WITH(manager.begin({.isolation_of = {{"stok", Isolation::serializable}}}),
                    has("no resource is named 'stok'"));
  CHECK_NOTHROW(manager.begin({}).commit());
}

TEST_CASE("every exception of a transaction has its id, and an application's own keeps its class") {
  struct OutOfStock : Error {
    using Error::Error;
  };
  const Bank bank({Engine::sqlite});
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  const std::string id = tx.id();
  CHECK(tx.child().id() == id);
  CHECK(thrown_by<Error>([&] { tx.execute("nowhere", "SELECT 1"); }).transaction_id() == id);
  CHECK(thrown_by<Error>([&] { tx.execute("sqlite", "SELECT :missing"); }).transaction_id() == id);
  CHECK_THROWS_AS(tx.stream("sqlite", "SELECT 1", {}, [](const RowView&) { throw OutOfStock("none"); }),
                  OutOfStock);
  CHECK(thrown_by<StatementError>([&] { tx.execute("sqlite", "SELEC"); }).transaction_id() == id);
  CHECK(thrown_by<StatementError>([&] { tx.execute("sqlite", "SELECT 1"); }).transaction_id() == id);
  CHECK(thrown_by<RolledBack>([&] { tx.commit(); }).transaction_id() == id);
  CHECK(thrown_by<ots::Inactive>([&] { tx.commit(); }).transaction_id() == id);
  CHECK(tx.id() == id);
  CHECK(Error("made by hand").transaction_id().empty());
}

TEST_CASE("transact returns the value of the attempt that committed, also after a conflict on a handle") {
  Bank bank({Engine::postgres});
  Manager manager(bank.config());
  int attempts = 0;
  const std::unique_ptr<int> returned =
      manager.transact({.isolation = Isolation::repeatable_read}, [&](Transaction& tx) {
        const Client handle = handle_of(tx, Engine::postgres);
        handle.query(first_balance);
        if (++attempts < 3) bank[Engine::postgres].query(Bank::deposit_sql(1));
        handle.query(Bank::deposit_sql(10));
        return std::make_unique<int>(attempts);
      });
  CHECK(*returned == 3);
  CHECK(bank.balances() == bank.everywhere(112));
}

TEST_CASE("cancel from another thread stops a statement, and is not a reason to try again") {
  const auto [engine, endless] = GENERATE(table<Engine, std::string>(
      {{Engine::postgres, "SELECT pg_sleep(600)"},
       {Engine::mysql, "SELECT SLEEP(600)"},
       {Engine::sqlite,
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"}}));
  CAPTURE(engine);
  Bank bank;
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  deposit_everywhere(bank, tx, 10);
  auto cancelled = std::async(std::launch::async, [&] {
    std::this_thread::sleep_for(50ms);  // either order has to work
    return tx.cancel();
  });
  const auto& error = thrown_by<StatementError>([&] { tx.execute(to_string(engine), endless); });
  CHECK_THAT(error.what(), has("was cancelled"));
  CHECK_FALSE(error.is_retryable());
  CHECK(cancelled.get());
  manager.transact([&](Transaction& other) { deposit_everywhere(bank, other, 1); });
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK_FALSE(tx.cancel());
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a cancel that races with a commit says which of the two has won") {
  Bank bank;
  Manager manager(bank.config());
  int committed = 0;
  for (int round = 0; round < 40; ++round) {
    Transaction tx = manager.begin();
    deposit_everywhere(bank, tx, 1);
    auto cancelled = std::async(std::launch::async, [&] { return tx.cancel(); });
    std::this_thread::sleep_for(round * 5us);
    bool has_committed = true;
    try {
      tx.commit();
    } catch (const RolledBack&) {
      has_committed = false;
    }
    CHECK(cancelled.get() != has_committed);
    committed += has_committed ? 1 : 0;
  }
  CHECK(bank.balances() == bank.everywhere(100 + committed));
}

TEST_CASE("the C API has options, ids, keys and retryable failures") {
  Bank bank;
  CHECK(flextx_has_committed("k") == TX_PROTOCOL_ERROR);
  REQUIRE(tx_open() == TX_OK);
  CHECK(std::async([] { return std::string(flextx_transaction_id()); }).get().empty());
  const flextx_options options{.isolation = FLEXTX_REPEATABLE_READ, .key = "order 17", .label = "checkout"};
  REQUIRE(flextx_begin(&options) == TX_OK);
  const std::string id = flextx_transaction_id();
  Client::enlisted(Engine::postgres).query(first_balance);
  bank[Engine::postgres].query(Bank::deposit_sql(0));
  CHECK_FALSE(Client::enlisted(Engine::postgres).succeeds(Bank::deposit_sql(1)));
  CHECK(GENERATE(tx_commit, tx_rollback)() != TX_HAZARD);
  CHECK(flextx_is_retryable() == 1);
  CHECK(flextx_transaction_id() == id);
  CHECK(flextx_has_committed("order 17") == 0);

  REQUIRE(flextx_begin(&options) == TX_OK);
  bank.deposit(1);
  CHECK(tx_commit() == TX_OK);
  CHECK(flextx_is_retryable() == 0);
  CHECK(flextx_has_committed("order 17") == 1);
  CHECK(flextx_begin(&options) == FLEXTX_ALREADY_COMMITTED);
  CHECK(tx_info(nullptr) == 0);

  const flextx_options twin{.key = "order 18"};
  REQUIRE(flextx_begin(&twin) == TX_OK);
  bank.deposit(1);
  Manager(bank.config()).begin({.key = "order 18"}).commit();
  CHECK(tx_commit() == FLEXTX_ALREADY_COMMITTED);

  const flextx_options reading{.read_only = 1};
  REQUIRE(flextx_begin(&reading) == TX_OK);
  CHECK_FALSE(Client::enlisted(Engine::mysql).succeeds(Bank::deposit_sql(1)));
  CHECK(tx_rollback() == TX_OK);
  const flextx_options wrong{.isolation = 9};
  CHECK(flextx_begin(&wrong) == TX_EINVAL);
  CHECK(bank.balances() == bank.everywhere(101));
}

}  // namespace
}  // namespace flextx::test
