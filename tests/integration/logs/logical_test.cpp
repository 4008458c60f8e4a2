// Coordinator Logical Log on real servers.
#include <future>
#include <latch>

#include "tests/integration/logs/shop.hpp"

namespace flextx::test {
namespace {

using Action = Proxy::Action;

// Does something to the first commit that follows a logical prepare.
class CommitTrap {
 public:
  CommitTrap(Shop& shop, Engine engine, const std::function<Action()>& spring)
      : proxy_(engine, Proxy::at_logical_commits(
                           [this, spring] { return has_sprung_.exchange(true) ? Action::pass : spring(); })) {
    shop.configure("", {{engine, shop.bank[engine].url_at(proxy_.port())}});
  }

  bool has_sprung() const { return has_sprung_; }

 private:
  std::atomic<bool> has_sprung_ = false;
  Proxy proxy_;
};

TEST_CASE("logical branches commit beside prepared ones under either log and their markers go") {
  const Protocols protocols =
      GENERATE(Protocols{{}, both_servers}, Protocols{Engine::mysql, {Engine::postgres}},
               Protocols{Engine::sqlite, both_servers});
  CAPTURE(protocols);
  Shop shop(protocols);
  {
    Manager manager;
    shop.deposit(manager).commit();
    shop.deposit(manager).rollback();
    shop.deposit(manager).commit();
    CHECK(shop.bank.balances() == shop.bank.everywhere(110));
    // The run stays, and so do the run markers of one that has a directory.
    CHECK(eventually([&] { return shop.bank.leftovers().size() == (protocols.log_host ? 1 : 3); }));
  }
  CHECK(shop.bank.leftovers().empty());
}

TEST_CASE("threads that begin a run's first logical branches together all commit") {
  Shop shop(Protocols{{}, both_servers}, both_servers);
  constexpr int threads = 8;
  for (int run = 0; run < 5; ++run) {
    Manager manager;
    std::latch start(threads);
    std::vector<std::future<void>> done;
    done.reserve(threads);
    for (int thread = 0; thread < threads; ++thread) {
      done.push_back(std::async(std::launch::async, [&] {
        start.arrive_and_wait();
        Transaction transaction = manager.begin();
        for (const char* const resource : {"mysql", "postgres"})
          transaction.execute(resource, Bank::deposit_sql(1));
        transaction.commit();
      }));
    }
    for (auto& one : done) CHECK_NOTHROW(one.get());
  }
  CHECK(shop.bank.balances() == shop.bank.everywhere(100 + 5 * threads));
}

TEST_CASE("recovery clears a dead run's marker from a resource that is no longer logical") {
  Shop shop(Protocols{{}, {Engine::postgres}});
  shop.crash_at("prepare");
  const auto markers = [&] {
    return shop.bank[Engine::postgres].number("SELECT COUNT(*) FROM flextx_steps");
  };
  REQUIRE(markers() == 1);
  shop.bank.switch_to({});
  shop.configure();
  CHECK(shop.recovers_fully());
  CHECK(markers() == 0);
}

TEST_CASE("a logical branch that is lost at its commit takes effect exactly once with its parameters") {
  const Engine engine = GENERATE(from_range(both_servers));
  const Action action = GENERATE(Action::cut, Action::lose_reply, Action::abandon);
  CAPTURE(engine, action);
  Shop shop(Protocols{{}, {engine}});
  shop.bank[engine].query(std::string("CREATE TABLE notes (t TEXT, r DOUBLE PRECISION, n INT, b ") +
                          (engine == Engine::postgres ? "bytea)" : "BLOB)"));
  const CommitTrap trap(shop, engine, [&] { return action; });
  {
    Manager manager;
    Transaction transaction = shop.deposit(manager);
    transaction.execute(
        to_string(engine), "INSERT INTO notes VALUES (:t, :r, :n, :b)",
        {{"t", "it's"}, {"r", 0.1}, {"n", nullptr}, {"b", Blob{std::byte{0}, std::byte{255}}}});
    transaction.commit();
    CHECK(trap.has_sprung());
    CHECK(shop.bank.balances() == shop.bank.everywhere(105));
    CHECK((manager.begin().execute(to_string(engine), "SELECT * FROM notes").rows ==
           std::vector<Row>{{"it's", 0.1, nullptr, Blob{std::byte{0}, std::byte{255}}}}));
  }
  CHECK(shop.bank.leftovers().empty());
}

TEST_CASE("after a crash the logged statements are replayed before any new work") {
  const Protocols protocols = GENERATE(Protocols{{}, both_servers}, Protocols{Engine::sqlite, both_servers});
  const auto [step, balance] = GENERATE(table<std::string, int>({{"prepare", 200}, {"commit", 210}}));
  CAPTURE(protocols, step);
  Shop shop(protocols);
  const Proxy::Rule swallow_commits = Proxy::at_logical_commits();
  const Proxy postgres(Engine::postgres, swallow_commits);
  const Proxy mysql(Engine::mysql, swallow_commits);
  shop.configure("", {{Engine::postgres, shop.bank[Engine::postgres].url_at(postgres.port())},
                      {Engine::mysql, shop.bank[Engine::mysql].url_at(mysql.port())}});
  shop.crash_at(step);
  shop.configure();
  {
    Manager manager;
    shop.everywhere(manager, "UPDATE accounts SET balance = balance * 2 WHERE id = 1").commit();
  }
  CHECK(shop.bank.balances() == shop.bank.everywhere(balance));
  CHECK(shop.recovers_fully());
}

TEST_CASE("a transaction that has overtaken a lost branch is rolled back") {
  const Engine engine = GENERATE(from_range(both_servers));
  CAPTURE(engine);
  Shop shop({{}, {engine}}, both_servers);
  const CommitTrap trap(shop, engine, [] { return Action::cut; });
  Manager manager;
  Transaction first = shop.deposit(manager);
  auto second = std::async(std::launch::async, [&] {
    Transaction transaction = manager.begin();
    transaction.execute(to_string(engine), "UPDATE accounts SET balance = balance * 2 WHERE id = 1");
    transaction.commit();
  });
  REQUIRE(await_lock_waits(shop.bank[engine]));
  first.commit();
  CHECK_THROWS_WITH(second.get(), has("an earlier transaction may have to be replayed there first"));
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

TEST_CASE("a replay that goes differently is rolled back for good and reported with its statements") {
  const Engine engine = GENERATE(from_range(both_servers));
  const auto [meddling, complaint] = GENERATE(table<std::string, std::string>(
      {{"DELETE FROM accounts WHERE id = 1", "statement 1 had a row count of 0 instead of 1"},
       {"INSERT INTO transfers VALUES (7)", "statement 2 failed: "}}));
  CAPTURE(engine, meddling);
  Shop shop(Protocols{{}, {engine}});
  const CommitTrap trap(shop, engine, [] { return Action::cut; });
  // Another program gets in when the branch has lost its locks.
  shop.fuse.set_hook([&, &sql = meddling](const HookedResource::Call& call) {
    if (call.name == "commit") shop.bank[engine].query(sql);
    return XA_OK;
  });
  Manager manager;
  Transaction transaction = shop.deposit(manager);
  transaction.execute(to_string(engine), "INSERT INTO transfers VALUES (:id)", {{"id", 7}});
  CHECK_THROWS_AS(transaction.commit(), OutcomeUnknown);
  CHECK(shop.bank[engine].number("SELECT COUNT(*) FROM accounts WHERE balance <> 100") == 0);
  const Ran listing = run_cli({"recover"});
  CHECK(listing.status == 3);
  CHECK_THAT(listing.output, has(complaint) && has("INSERT INTO transfers VALUES (:id) [id = 7]"));
  shop.fuse.set_hook({});
  CHECK_NOTHROW(shop.deposit(manager, 2).commit());
}

TEST_CASE("work that might not commit or could not be replayed is refused before the decision") {
  Shop shop(Protocols{{}, both_servers});
  shop.bank[Engine::postgres].query("CREATE TABLE d (i INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  Manager manager;
  const auto commit_after = [&](const std::string& sql, const Parameters& parameters = {}) {
    Transaction transaction = manager.begin();
    transaction.execute("postgres", sql, parameters);
    for (const Engine engine : all_engines) transaction.execute(to_string(engine), Bank::deposit_sql(5));
    transaction.commit();
  };
  CHECK_THROWS_WITH(commit_after("INSERT INTO d VALUES (1), (1)"), has("postgres: duplicate key"));
  CHECK_THROWS_WITH(commit_after("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"),
                    has("a SERIALIZABLE transaction can fail"));
  CHECK_THROWS_WITH(commit_after("SELECT length(:t)", {{"t", std::string(5'000'000, 'x')}}), has("4 MiB"));
  CHECK(shop.bank.balances() == shop.bank.everywhere(100));

  CHECK_THROWS_WITH(manager.begin().postgres("postgres"), has("could not replay work on its handle"));
  REQUIRE(tx_open() == TX_OK);
  CHECK(flextx_mysql("mysql") == nullptr);
  CHECK_THAT(flextx_last_error(), has("mysql: it uses the logical log"));
  CHECK_NOTHROW(commit_after("SELECT 1"));
}

TEST_CASE("a replay keeps its isolation level and lets a query see other rows") {
  Shop shop(Protocols{{}, {Engine::postgres}});
  const CommitTrap trap(shop, Engine::postgres, [] { return Action::cut; });
  Manager manager;
  Transaction transaction = manager.begin();
  transaction.execute("postgres", "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ");
  transaction.execute("postgres", "WITH seen AS (SELECT id FROM transfers) SELECT * FROM seen");
  for (const Engine engine : all_engines) transaction.execute(to_string(engine), Bank::deposit_sql(5));
  shop.bank[Engine::postgres].query("INSERT INTO transfers VALUES (1)");
  transaction.commit();
  CHECK(trap.has_sprung());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

TEST_CASE("a logical branch defers no constraint") {
  Shop shop({{}, {Engine::postgres}}, {Engine::postgres});
  shop.bank[Engine::postgres].query("CREATE TABLE d (i INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  Manager manager;
  CHECK_THROWS_WITH(manager.begin().execute("postgres", "INSERT INTO d VALUES (1), (1)"),
                    has("duplicate key"));
  CHECK_THROWS_WITH(manager.begin().execute("postgres", "SET CONSTRAINTS ALL DEFERRED"),
                    has("checked at once"));
}

TEST_CASE("a resource takes no new work for as long as its replay cannot be made") {
  Shop shop({{}, {Engine::postgres}}, both_servers);
  const Proxy proxy(Engine::postgres, Proxy::at_logical_commits());
  shop.configure("", {{Engine::postgres, shop.bank[Engine::postgres].url_at(proxy.port())}});
  shop.crash_at("commit");
  shop.configure("lock = '100ms'\ndelivery = '0s'\n");
  const Client obstacle = shop.bank[Engine::postgres].connect();
  obstacle.query("BEGIN; SELECT 1 FROM accounts WHERE id = 1 FOR UPDATE");
  Manager manager;
  CHECK_THROWS_WITH(manager.begin().execute("postgres", "SELECT 1"),
                    has("postgres: it takes no new work until"));
  obstacle.query("ROLLBACK");
  CHECK(eventually([&] { return shop.bank.balances() == shop.bank.everywhere(105); }));
}

}  // namespace
}  // namespace flextx::test
