// Deadlocks between databases. The lock timeout is so long here that only the watch can end one.
#include <future>
#include <latch>

#include "tests/integration/operations/desk.hpp"
#include "tests/support/manual_clock.hpp"
#include "tm/deadlock/cycles.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/log_database.hpp"
#include "tx_api/config/config.hpp"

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

TEST_CASE("a retry by hand keeps its age, in its own process and in another") {
  Bank bank(both_servers, patient);
  Manager own;
  Manager second;
  Manager& other = GENERATE(true, false) ? own : second;
  const auto commits = [](Transaction& transaction, bool postgres_first, std::latch& met) {
    try {
      cross(transaction, postgres_first, [&] { met.arrive_and_wait(); });
      transaction.commit();
      return true;
    } catch (const StatementError&) {
      return false;
    }
  };
  const auto beats = [&](Transaction& rival, Transaction& attempt) {
    std::latch met(2);
    auto rival_commits = std::async(std::launch::async, commits, std::ref(rival), true, std::ref(met));
    const bool has_won = commits(attempt, false, met);
    CHECK(rival_commits.get() != has_won);
    return has_won;
  };
  // The ids of two managers tell their age only to the millisecond.
  const auto begin_after = [](const Transaction& older, Manager& manager) {
    const std::uint64_t birth = tm::parse_transaction_id(older.id())->sequence;
    REQUIRE(eventually([&] { return tm::first_sequence_at(base::system_clock().moment()) > birth; }));
    return manager.begin();
  };
  Transaction oldest = other.begin();
  Transaction first_attempt = begin_after(oldest, own);
  Transaction older_than_the_retry = begin_after(first_attempt, other);
  CHECK_FALSE(beats(oldest, first_attempt));
  first_attempt.rollback();
  Transaction retry = own.begin();
  CHECK(beats(older_than_the_retry, retry));
}

TEST_CASE("a queue that repeats a deadlock is cleared, except for those who keep to one server") {
  constexpr int followers = 4;
  Bank bank(both_servers, patient);
  Manager manager;
  const auto outcome = [&](Transaction transaction, const Words& resources) -> std::string {
    try {
      for (const std::string& resource : resources) transaction.execute(resource, Bank::deposit_sql(1));
      transaction.commit();
      return "committed";
    } catch (const StatementError& error) {
      return error.is_retryable() ? error.what() : "";
    }
  };
  const auto start = [&](Transaction transaction, Words resources) {
    return std::async(std::launch::async, outcome, std::move(transaction), std::move(resources));
  };
  Transaction oldest = manager.begin();
  oldest.execute("postgres", Bank::deposit_sql(1));
  Transaction head = manager.begin();
  head.execute("mysql", Bank::deposit_sql(1));
  std::vector<std::future<std::string>> queue;
  queue.reserve(followers);
  for (int i = 0; i < followers; ++i) queue.push_back(start(manager.begin(), {"mysql", "postgres"}));
  REQUIRE(await_lock_waits(bank[Engine::mysql], followers));
  auto bystander = start(manager.begin(), {"mysql"});
  REQUIRE(await_lock_waits(bank[Engine::mysql], followers + 1));
  auto survivor = start(std::move(oldest), {"mysql"});
  CHECK_THAT(outcome(std::move(head), {"postgres"}), has("deadlock: "));
  CHECK(survivor.get() == "committed");
  CHECK(bystander.get() == "committed");

  // A server may let the survivor go before the others, and then no deadlock is repeated.
  int repeated = 0;
  int cleared = 0;
  int committed = 0;
  for (auto& follower : queue) {
    const std::string told = follower.get();
    REQUIRE_FALSE(told.empty());
    ++(told == "committed" ? committed : (has("was next in line").match(told) ? cleared : repeated));
  }
  if (is_mariadb()) CHECK(cleared == followers - 1);
  CHECK(repeated <= 1);
  CHECK(bank.balances() == std::vector<std::int64_t>{101 + committed, 102 + committed});
}

TEST_CASE("a thread does not wait for a turn while it has another transaction open") {
  const Bank bank(both_servers, patient);
  tm::Engine engine(api::load_config(bank.config()), base::no_diagnostics);
  tm::Coordinator& coordinator = engine.coordinator();
  ManualClock clock;
  std::atomic<std::uint64_t> victims = 0;
  tm::deadlock::Watch watch(
      {coordinator.resources, coordinator.log, clock, base::no_diagnostics, victims, [] {}});

  // This thread begins both sides of a deadlock, and the older one stays open.
  std::array<std::vector<std::shared_ptr<tm::RmConnection>>, 2> sides;
  std::deque<tm::LocalTransaction> branches;
  for (auto& side : sides) {
    for (const char* resource : {"postgres", "mysql"})
      branches.emplace_back(*side.emplace_back(coordinator.find(resource)->new_connection()),
                            coordinator.new_id());
    watch.add(coordinator.new_id(), side, [](const std::string& /*cycle*/) {});
  }
  const auto deposit = [&](std::size_t side, std::size_t resource) {
    sides.at(side)[resource]->database().execute(Bank::deposit_sql(1), {});
  };
  deposit(0, 0);
  deposit(1, 1);
  const std::array waits{std::async(std::launch::async, deposit, 0, 1),
                         std::async(std::launch::async, deposit, 1, 0)};
  clock.sleep(1s);
  CHECK(eventually([&] {
    std::this_thread::sleep_for(watch.time_to_next_look());  // or MariaDB would never refresh its list
    watch.look();
    return victims > 0;
  }));

  const base::Instant before = clock.now();
  CHECK(watch.await_turn({coordinator.new_id(), "mysql", 1min}));
  CHECK(clock.now() == before);
  for (const auto& connection : sides[1]) {
    if (const auto rest = connection->interrupt()) rest();
  }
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
    for (const Deadlock& deadlock : find_deadlocks(seen)) numbers.push_back(deadlock.victim.sequence);
    return numbers;
  };
  using Numbers = std::vector<std::uint64_t>;
  CHECK(victims(snapshot({{{"a", 1}, 2}, {{"a", 2}, 1}})).empty());
  CHECK(victims(snapshot({{{"a", 1}, 2}, {{"b", 2}, 3}})).empty());
  // The youngest only waits behind the cycle, which runs through a connection that is not flextx's.
  const WaitsSnapshot crossing = snapshot({{{"a", 1}, 9}, {{"a", 9}, 2}, {{"b", 2}, 1}, {{"b", 3}, 1}});
  CHECK(victims(crossing) == Numbers{2});
  CHECK_THAT(find_deadlocks(crossing).at(0).cycle, has("waits in a for connection 9, which"));
  CHECK(victims(confirmed(crossing, crossing)) == Numbers{2});
  CHECK(victims(confirmed(snapshot({{{"a", 1}, 9, "earlier"}, {{"a", 9}, 2}, {{"b", 2}, 1}}), crossing))
            .empty());
}

TEST_CASE("a deadlock tells who is in it, who queues behind it and who is in line for the victim's locks") {
  using namespace tm::deadlock;
  const auto id = [](std::uint64_t number) { return tm::TransactionId{{}, number}; };
  // 1 holds a row in a, for which 3 and then 2 wait. 2 holds one in b, for which 4 and then 1 wait.
  WaitsSnapshot seen{{{{"a", 3}, 1}, {{"a", 2}, 3}, {{"b", 4}, 2}, {{"b", 1}, 4}, {{"a", 7}, 8}}};
  for (const std::uint64_t number : {1U, 2U, 3U})
    seen.owners.insert({{{"a", number}, id(number)}, {{"b", number}, id(number)}});
  const Deadlock found = find_deadlocks(seen).at(0);
  CHECK(found.victim == id(2));
  CHECK(found.awaited == "a");
  CHECK(found.members == std::set{id(1), id(2)});
  CHECK(found.queue == std::set<Session>{{"a", 3}, {"b", 3}, {"b", 4}});
  CHECK(found.successors == std::set<Session>{{"b", 4}});

  seen.seniority[id(2)] = 0;
  CHECK(find_deadlocks(confirmed(seen, seen)).at(0).victim == id(1));
}

}  // namespace
}  // namespace flextx::test
