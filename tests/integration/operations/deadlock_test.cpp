// Deadlocks between databases. The lock timeout is so long here that only the watch can end one.
#include <future>
#include <latch>

#include "tests/integration/operations/desk.hpp"
#include "tm/deadlock/cycles.hpp"

namespace flextx::test {
namespace {

constexpr const char* patient = "[timeouts]\nlock = '10m'\nserver = '11m'\n";

// One takes PostgreSQL's row first and the other MariaDB's. Each asks for the second when both have their
// first.
void cross(Transaction& transaction, bool postgres_first, const std::function<void()>& meet) {
  transaction.execute(postgres_first ? "postgres" : "mysql", Bank::deposit_sql(1));
  meet();
  transaction.execute(postgres_first ? "mysql" : "postgres", Bank::deposit_sql(1));
}

TEST_CASE(
    "a deadlock between two databases costs the younger transaction a retryable error that names the cycle") {
  Bank bank(both_servers, patient);
  Manager manager;
  std::array both{manager.begin(), manager.begin()};
  const std::string older = both[0].coordinator().get_transaction_name();
  const std::string younger = both[1].coordinator().get_transaction_name();
  std::latch met(2);
  const auto meet = [&] { met.arrive_and_wait(); };
  auto survivor = std::async(std::launch::async, [&] {
    cross(both[0], true, meet);
    both[0].commit();
  });
  try {
    cross(both[1], false, meet);
    FAIL("it got both rows");
  } catch (const StatementError& error) {
    CHECK(error.is_retryable());
    CHECK_THAT(error.what(), has("deadlock: " + younger + " waits in postgres for " + older +
                                 ", which waits in mysql for " + younger));
  }
  survivor.get();
  CHECK(bank.balances() == bank.everywhere(101));
  CHECK(eventually(
      [&] { return manager.metrics().find("\"} 1\n# HELP flextx_heuristics_total") != std::string::npos; }));
}

// MySQL files the lock on such a row under the thread of whoever first waits for it.
TEST_CASE("a deadlock on a freshly inserted row is found with either of the privileges that show it") {
  Bank bank(both_servers);
  const User user(bank[Engine::mysql]);
  const bool has_process = GENERATE(true, false) || is_mariadb();
  if (has_process) bank[Engine::mysql].query("GRANT PROCESS ON *.* TO " + user.name());
  if (!is_mariadb()) bank[Engine::mysql].query("GRANT SELECT ON performance_schema.* TO " + user.name());
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url()) +
                 Bank::resource("mysql", user.url()) + "[timeouts]\nlock = '1m'\nserver = '2m'\n");
  Manager manager;
  std::latch met(2);
  const auto insert = [&](const char* first, const char* second) -> std::string {
    try {
      Transaction transaction = manager.begin();
      transaction.execute(first, "INSERT INTO transfers VALUES (1)");
      met.arrive_and_wait();
      transaction.execute(second, "INSERT INTO transfers VALUES (1)");
      return "";
    } catch (const StatementError& error) {
      return error.what();
    }
  };
  auto other = std::async(std::launch::async, insert, "postgres", "mysql");
  const std::string own = insert("mysql", "postgres");
  CHECK_THAT(own + other.get(), has("deadlock: "));
}

TEST_CASE("a deadlock between two processes with native handles has one victim") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::mysql});
  CAPTURE(protocols);
  Bank bank(both_servers, patient, protocols);
  const auto program = [&](Engine first, Engine second) {
    return [&, first, second] {
      if (tx_open() != TX_OK || tx_begin() != TX_OK) return 1;
      Client::enlisted(first).query(Bank::deposit_sql(1));
      bank.scratch().write(to_string(first), "");
      eventually([&] { return std::filesystem::exists(bank.scratch() / to_string(second)); });
      const bool was_granted = Client::enlisted(second).succeeds(Bank::deposit_sql(1));
      const int result = tx_commit();
      const bool is_victim =
          result == TX_ROLLBACK && std::string_view(flextx_last_error()).starts_with("deadlock: ");
      tx_close();
      return was_granted && result == TX_OK ? 0 : (is_victim ? 10 : 1);
    };
  };
  Process one(program(Engine::postgres, Engine::mysql));
  Process other(program(Engine::mysql, Engine::postgres));
  CHECK(one.wait() + other.wait() == 10);
  CHECK(bank.balances() == bank.everywhere(101));
  CHECK(bank.leftovers().empty());
}

TEST_CASE("recovery clears away what a process had posted of its waits when it died") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::mysql});
  Bank bank(both_servers, patient, protocols);
  REQUIRE(run_cli({"init"}).status == 0);
  const auto has_posted = [&] {
    return std::ranges::any_of(bank.leftovers(),
                               [](const std::string& name) { return has("waits").match(name); });
  };
  Process program([&] {
    const Manager other;
    const Client obstacle = bank[Engine::postgres].connect();
    obstacle.query("BEGIN; " + Bank::deposit_sql(0));
    Manager().transact([](Transaction& transaction) { cross(transaction, false, [] {}); });
    return 0;
  });
  REQUIRE(eventually([&] { return has_posted(); }));
  program.kill();
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && bank.leftovers().empty(); }));
}

TEST_CASE("a long wait that is no deadlock is left alone") {
  Bank bank(both_servers, patient);
  std::atomic<int> looks = 0;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    looks += request.find("pg_blocking_pids") != std::string::npos ? 1 : 0;
    return Proxy::Action::pass;
  });
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url_at(proxy.port())) +
                 Bank::resource("mysql", bank[Engine::mysql].url()) + patient);
  Manager manager;
  Transaction holder = manager.begin();
  cross(holder, true, [] {});
  auto waiter = std::async(std::launch::async, [&] {
    Transaction transaction = manager.begin();
    transaction.execute("postgres", Bank::deposit_sql(1, 2));
    transaction.execute("mysql", Bank::deposit_sql(1));
    transaction.commit();
  });
  CHECK(eventually([&] { return looks >= 5; }));
  holder.commit();
  CHECK_NOTHROW(waiter.get());
}

TEST_CASE("transact tries a victim again") {
  Bank bank(both_servers, patient);
  Manager manager;
  std::latch met(2);
  std::atomic<int> attempts = 0;
  const auto transfer = [&](bool postgres_first) {
    manager.transact([&](Transaction& transaction) {
      cross(transaction, postgres_first,
            [&, is_first_try = ++attempts <= 2] { is_first_try ? met.arrive_and_wait() : void(); });
    });
  };
  auto other = std::async(std::launch::async, transfer, true);
  transfer(false);
  other.get();
  CHECK(attempts >= 3);
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("transact gives up after its attempts and never repeats another failure or an unknown outcome") {
  Bank bank({Engine::postgres});
  const Proxy proxy(Engine::postgres, Proxy::at("COMMIT", Proxy::Action::lose_reply));
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url_at(proxy.port())) +
                 "[timeouts]\nlock = '10ms'\n");
  const Client obstacle = bank[Engine::postgres].connect();
  obstacle.query("BEGIN; " + Bank::deposit_sql(0, 2));
  Manager manager;
  int attempts = 0;
  const auto transact = [&](const std::string& sql) {
    attempts = 0;
    manager.transact([&](Transaction& transaction) { ++attempts, transaction.execute("postgres", sql); }, 3);
  };
  CHECK_THROWS_WITH(transact(Bank::deposit_sql(1, 2)), has("lock timeout"));
  CHECK(attempts == 3);
  CHECK_THROWS_AS(transact("SELECT 1 / 0"), StatementError);
  CHECK(attempts == 1);
  for (const bool is_handled : {true, false}) {
    attempts = 0;
    const auto in_a_child = [&](Transaction& transaction) {
      ++attempts;
      try {
        transaction.child().execute("postgres", Bank::deposit_sql(1, 2));
      } catch (const StatementError&) {
        if (!is_handled) throw;
      }
      transaction.execute("postgres", "SELECT 1 / 0");
    };
    CHECK_THROWS_AS(manager.transact(in_a_child, 3), StatementError);
    CHECK(attempts == (is_handled ? 1 : 3));
  }
  CHECK_THROWS_AS(transact(Bank::deposit_sql(1)), OutcomeUnknown);
  CHECK(attempts == 1);
}

TEST_CASE("without the privilege the lock timeout ends a deadlock and the doctor says so") {
  Bank bank(both_servers);
  const User user(bank[Engine::mysql]);
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url()) +
                 Bank::resource("mysql", user.url()) + "[timeouts]\nlock = '2s'\n");
  CHECK_THAT(run_cli({"doctor"}).output,
             has("advice  deadlocks: its lock waits cannot be seen") && has("ok      deadlocks"));
  Manager manager;
  std::latch met(2);
  const auto transfer = [&](bool postgres_first) -> std::string {
    try {
      Transaction transaction = manager.begin();
      cross(transaction, postgres_first, [&] { met.arrive_and_wait(); });
      return "";
    } catch (const StatementError& error) {
      return error.is_retryable() ? error.what() : "";
    }
  };
  auto other = std::async(std::launch::async, transfer, true);
  const std::string own = transfer(false);
  CHECK_THAT(own + other.get(), has("timeout"));
}

TEST_CASE("only a cycle that crosses databases and was seen twice has a victim") {
  using namespace tm::deadlock;
  const auto id = [](std::uint64_t number) { return tm::TransactionId{{}, number}; };
  const auto snapshot = [&](std::set<Wait> waits) {
    WaitsSnapshot seen{std::move(waits)};
    for (const std::uint64_t number : {1U, 2U, 3U})
      seen.owners.insert({{{"a", number}, id(number)}, {{"b", number}, id(number)}});
    return seen;
  };
  const auto victims = [](const WaitsSnapshot& seen) {
    std::vector<std::uint64_t> numbers;
    for (const auto& [victim, cycle] : choose_victims(seen)) numbers.push_back(victim.sequence);
    return numbers;
  };
  using Numbers = std::vector<std::uint64_t>;
  CHECK(victims(snapshot({{{"a", 1}, 2}, {{"a", 2}, 1}})).empty());
  CHECK(victims(snapshot({{{"a", 1}, 2}, {{"b", 2}, 3}})).empty());
  // The youngest only waits behind the cycle, which runs through a connection that is not flextx's.
  const WaitsSnapshot crossing = snapshot({{{"a", 1}, 9}, {{"a", 9}, 2}, {{"b", 2}, 1}, {{"b", 3}, 1}});
  CHECK(victims(crossing) == Numbers{2});
  CHECK_THAT(choose_victims(crossing).at(id(2)), has("waits in a for connection 9, which"));
  CHECK(victims(confirmed(crossing, crossing)) == Numbers{2});
  CHECK(victims(confirmed(snapshot({{{"a", 1}, 9, "earlier"}, {{"a", 9}, 2}, {{"b", 2}, 1}}), crossing))
            .empty());
}

}  // namespace
}  // namespace flextx::test
