// Timeouts, deadlocks, and servers that stop answering.
#include <flextx/flextx.h>

#include <flextx/plan.hpp>
#include <future>
#include <latch>
#include <list>
#include <map>
#include <set>

#include "rm_adapters/mysql/connection.hpp"
#include "rm_adapters/postgres/connection.hpp"
#include "tests/integration/servers/client_library.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

// So that only the transaction's timeout can end a wait.
const std::string patient = "[timeouts]\nlock = \"1h\"\n";

// On a busy machine the timeout can come before the work is done, which proves nothing, so it is doubled.
void begin_with_timeout(const Bank& bank) {
  REQUIRE(tx_open() == TX_OK);
  for (TRANSACTION_TIMEOUT seconds = 1;; seconds *= 2) {
    REQUIRE(seconds < 60);
    REQUIRE(tx_set_transaction_timeout(seconds) == TX_OK);
    REQUIRE(tx_begin() == TX_OK);
    const auto deposits = [](const Database& one) {
      return Client::enlisted(one.engine()).succeeds(Bank::deposit_sql(5));
    };
    if (std::ranges::all_of(bank.databases(), deposits)) return;
    REQUIRE(tx_rollback() == TX_OK);
  }
}

void check_timed_out(const Bank& bank) {
  for (const Database& database : bank.databases()) {
    CHECK(eventually([&] { return !is_locked(database); }));
    CHECK_FALSE(Client::enlisted(database.engine()).succeeds(Bank::deposit_sql(50)));
  }
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("timed out"));
  CHECK(bank.balances() == bank.everywhere(100));

  REQUIRE(tx_set_transaction_timeout(0) == TX_OK);
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("nothing autocommits after a timeout even if the application reconnects by itself") {
  Bank bank(both_servers, patient);
  begin_with_timeout(bank);
  for (const Database& database : bank.databases()) REQUIRE(eventually([&] { return !is_locked(database); }));
  PQreset(flextx_postgres("postgres"));
  if (is_tapped()) turn_on_reconnect(flextx_mysql("mysql"));
  for (int tries = 0; tries < 3; ++tries) mysql_ping(flextx_mysql("mysql"));
  check_timed_out(bank);
}

TEST_CASE("a timeout ends a blocked statement and frees the locks of its transaction") {
  const Engine engine = GENERATE(from_range(both_servers));
  const bool on_lock = GENERATE(true, false);
  CAPTURE(engine, on_lock);
  Bank bank(both_servers);
  const User user(bank[engine]);
  reroute(bank, engine, user.url(), patient);
  const Client holder = bank[engine].connect();
  holder.query("BEGIN");
  holder.query(Bank::deposit_sql(1, 2));
  REQUIRE(tx_open() == TX_OK);
  // Neither server then notices by itself that its client has gone.
  Client::enlisted(Engine::postgres).query("SET client_connection_check_interval = 0");
  const std::string endless =
      engine == Engine::postgres ? "SELECT pg_sleep(3600)" : "DO BENCHMARK(1e12, MD5('x'))";

  begin_with_timeout(bank);
  CHECK_FALSE(Client::enlisted(engine).succeeds(on_lock ? Bank::deposit_sql(1, 2) : endless));
  check_timed_out(bank);
}

TEST_CASE("a connection that takes longer to make than a transaction may last serves the next one") {
  Bank bank({Engine::postgres});
  const Proxy slow(Engine::postgres, [](const std::string& request) {
    if (has("pg_stat_get_activity").match(request)) std::this_thread::sleep_for(1200ms);
    return Proxy::Action::pass;
  });
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url_at(slow.port())) +
                 "[timeouts]\ntransaction = '1s'\n");
  Manager manager;
  const auto commits = [&](const std::string& sql) {
    try {
      manager.transact([&](Transaction& transaction) { transaction.execute("postgres", sql); });
      return true;
    } catch (const Error&) {
      return false;
    }
  };
  const auto deposits = [&] { return commits(Bank::deposit_sql(1)); };
  REQUIRE(eventually(deposits));
  // So does one that replaces a connection that was lost, to a timeout or to the server.
  for (const char* const loss : {"SELECT pg_sleep(60)", "SELECT pg_terminate_backend(pg_backend_pid())"}) {
    CAPTURE(loss);
    CHECK_FALSE(commits(loss));
    REQUIRE(eventually(deposits));
  }
  // And one that a plan's step makes.
  CHECK_FALSE(commits("SELECT pg_sleep(60)"));
  const Plan plan =
      PlanBuilder("p")
          .add(Step("a").resource("postgres").run(Bank::deposit_sql(1)).compensate(Bank::deposit_sql(-1)))
          .build();
  REQUIRE(eventually([&] { return manager.run(plan).committed(); }));
  CHECK_FALSE(commits("SELECT pg_sleep(60)"));
  REQUIRE(eventually([&] { return manager.run(plan).committed(); }));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a deadlock between two databases ends in a rollback under the default settings") {
  Bank bank(both_servers);
  Bank more({Engine::postgres});
  const std::map<std::string, const Database*> databases{{"postgres", &bank[Engine::postgres]},
                                                         {"mysql", &bank[Engine::mysql]},
                                                         {"second", &more[Engine::postgres]}};
  std::string resources;
  for (const auto& [name, database] : databases) resources += Bank::resource(name, database->url());
  more.configure(resources);

  // Each takes its first row, and asks for its second when all have one. It ignores any failure.
  std::latch all_hold_one(4);
  const auto transfer = [&](int account, int amount, const std::string& first, const std::string& second) {
    const auto add = [&](const std::string& name) {
      Client::enlisted(databases.at(name)->engine(), name).succeeds(Bank::deposit_sql(amount, account));
    };
    const bool begun = tx_open() == TX_OK && tx_begin() == TX_OK;
    if (begun) add(first);
    all_hold_one.arrive_and_wait();
    if (begun) add(second);
    return tx_commit();
  };
  const auto deadlock = [&](int account, const std::string& other) {
    auto one = std::async(std::launch::async, transfer, account, 1, "postgres", other);
    const int second = transfer(account, 10, other, "postgres");
    return std::pair{one.get(), second};
  };
  auto with_mysql = std::async(std::launch::async, deadlock, 1, "mysql");
  auto with_second = std::async(std::launch::async, deadlock, 2, "second");

  const auto check = [&](std::pair<int, int> results, int account, const std::string& other) {
    CAPTURE(other, results.first, results.second);
    const std::set<std::pair<int, int>> allowed{
        {TX_ROLLBACK, TX_OK}, {TX_OK, TX_ROLLBACK}, {TX_ROLLBACK, TX_ROLLBACK}};
    CHECK(allowed.contains(results));
    const std::int64_t expected = 100 + (results.first == TX_OK ? 1 : 0) + (results.second == TX_OK ? 10 : 0);
    const std::string sql = "SELECT balance FROM accounts WHERE id = " + std::to_string(account);
    CHECK(databases.at("postgres")->number(sql) == expected);
    CHECK(databases.at(other)->number(sql) == expected);
  };
  check(with_mysql.get(), 1, "mysql");
  check(with_second.get(), 2, "second");
}

TEST_CASE("a lost reply to a prepare rolls back and a lost reply to a commit commits") {
  const auto [engine, request, result] = GENERATE(table<Engine, std::string, int>({
      {Engine::postgres, "PREPARE TRANSACTION", TX_ROLLBACK},
      {Engine::postgres, "COMMIT PREPARED", TX_OK},
      {Engine::mysql, "XA PREPARE", TX_ROLLBACK},
      {Engine::mysql, "XA COMMIT", TX_OK},
  }));
  CAPTURE(request);
  Bank bank(both_servers);
  const Proxy proxy(engine, Proxy::at(request, Proxy::Action::lose_reply));
  reroute(bank, engine, bank[engine].url_at(proxy.port()));
  begin_with_deposit(bank);
  CHECK(tx_commit() == result);
  const Database& database = bank[engine];
  CHECK(eventually([&] { return !is_locked(database) && bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(result == TX_OK ? 105 : 100));
  CHECK(tx_close() == TX_OK);
}

TEST_CASE("a lost reply to a one-phase commit is a hazard and never a rollback") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank({engine});
  const Proxy proxy(engine, Proxy::at("COMMIT", Proxy::Action::lose_reply));
  reroute(bank, engine, bank[engine].url_at(proxy.port()));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_HAZARD);
  CHECK_THAT(flextx_last_error(), has(to_string(engine) + ": "));
  CHECK(eventually([&] { return bank.balances() == bank.everywhere(105); }));
}

std::string proxied(const Database& database, unsigned port, bool uses_tls) {
  std::string url = database.url_at(port);
  if (!uses_tls) return url;
  return url.substr(0, url.find('?')) +
         (database.engine() == Engine::postgres ? "?sslmode=require" : "?ssl-mode=REQUIRED");
}

// A program with a manager and an account of its own, whose server stops answering at some request.
class Victim {
 public:
  enum Exit { committed, not_committed, unsure };

  Victim(const Bank& bank, Engine engine, bool uses_tls, int account, int requests_answered)
      : bank_(bank), engine_(engine), uses_tls_(uses_tls), account_(account), process_([&] {
          return run(requests_answered);
        }) {}

  Process& process() { return process_; }
  int account() const { return account_; }
  int requests() const { return std::stoi(read_file(scratch_ / "requests")); }

  Ran recover() const {
    configure(0);
    return run_cli({"recover", "--config", scratch_ / "flextx.toml"});
  }

 private:
  void configure(unsigned port) const {
    std::string text = "name = \"" + name_ + "\"\n[log]\ndirectory = \"log\"\n";
    if (port != 0)
      text +=
          "[timeouts]\nserver = \"" + limit_ + "\"\ntransaction = \"" + limit_ + "\"\ndelivery = \"100ms\"\n";
    for (const Database& one : bank_.databases())
      text +=
          Bank::resource(to_string(one.engine()),
                         one.engine() == engine_ && port != 0 ? proxied(one, port, uses_tls_) : one.url());
    scratch_.write("flextx.toml", text);
  }

  int run(int requests_answered) {
    std::atomic<int> requests = 0;
    const Proxy proxy(engine_, [&](std::string&) {
      return requests++ == requests_answered ? Proxy::Action::hang : Proxy::Action::pass;
    });
    if (requests_answered < 0) limit_ = "1m";
    configure(proxy.port());
    const Variable configuration("FLEXTX_CONFIG", scratch_ / "flextx.toml");
    flextx_set_diagnostics([](const flextx_diagnostic*, void*) {}, nullptr);
    int result = TX_ROLLBACK;
    if (tx_open() == TX_OK && tx_begin() == TX_OK) {
      for (const Engine engine : both_servers)
        Client::enlisted(engine).succeeds(Bank::deposit_sql(5, account_));
      result = tx_commit();
    }
    const bool closed = tx_close() == TX_OK;
    scratch_.write("requests", std::to_string(requests));
    if (closed && result == TX_OK) return committed;
    return closed && result == TX_ROLLBACK ? not_committed : unsure;
  }

  const Bank& bank_;
  Engine engine_;
  bool uses_tls_;
  int account_;
  std::string name_ = unique_name();
  std::string limit_ = "2s";
  Scratch scratch_;
  Process process_;
};

TEST_CASE("no TX call blocks for good whichever request the server hangs at") {
  const Engine engine = GENERATE(from_range(both_servers));
  const bool uses_tls = GENERATE(false, true);
  const auto tls = uses_tls ? std::make_unique<Tls>(engine) : nullptr;
  const Bank bank(both_servers);
  Victim unharmed(bank, engine, uses_tls, Bank::accounts, -1);
  REQUIRE(unharmed.process().wait() == Victim::committed);
  REQUIRE(unharmed.requests() < Bank::accounts);

  std::list<Victim> victims;
  for (int answered = 0; answered < unharmed.requests(); ++answered)
    victims.emplace_back(bank, engine, uses_tls, answered + 1, answered);
  for (Victim& victim : victims) {
    CAPTURE(engine, uses_tls, victim.account());
    REQUIRE(eventually([&] { return !victim.process().is_running(); }, 120s));
    const int exit = victim.process().wait();
    REQUIRE((exit == Victim::committed || exit == Victim::not_committed));
    const auto is_free = [&](const Database& one) { return !is_locked(one, victim.account()); };
    CHECK(eventually(
        [&] { return std::ranges::all_of(bank.databases(), is_free) || (victim.recover(), false); }));
    CHECK(bank.balances(victim.account()) == bank.everywhere(exit == Victim::committed ? 105 : 100));
  }
}

// Such as a table log's record of a logical branch.
TEST_CASE("a request too long for the kernel's buffers does not block for good on a hung server") {
  const Engine engine = GENERATE(from_range(both_servers));
  const bool uses_tls = GENERATE(false, true);
  CAPTURE(engine, uses_tls);
  const auto tls = uses_tls ? std::make_unique<Tls>(engine) : nullptr;
  Bank bank({engine});
  std::atomic<bool> hangs = false;
  const Proxy proxy(engine, [&](std::string&) { return hangs ? Proxy::Action::hang : Proxy::Action::pass; });
  const auto request = [](std::size_t size) { return "SELECT LENGTH('" + std::string(size, 'x') + "')"; };
  const auto check = [&](auto&& connection) {
    connection.open();
    CHECK(connection.query(request(100'000)).value() == "100000");
    hangs = true;
    CHECK_THROWS_WITH(connection.query(request(50'000'000)), has("did not answer within 3000 ms"));
  };
  const std::string url = proxied(bank[engine], proxy.port(), uses_tls);
  const xa::Limits limits{.server_wait = 3s};
  if (engine == Engine::postgres) {
    check(rm::postgres::Connection(url, limits));
  } else {
    check(rm::mysql::Connection(url, limits));
  }
}

TEST_CASE("tx_open gives up on a server that accepts the connection and says nothing") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank({engine});
  const Proxy proxy(engine, [](std::string&) { return Proxy::Action::hang; });
  reroute(bank, engine, bank[engine].url_at(proxy.port()), "[timeouts]\nserver = \"1s\"\n");
  CHECK(tx_open() == TX_ERROR);
  CHECK_THAT(flextx_last_error(), has(to_string(engine) + ": "));
}

TEST_CASE("tx_close does not wait for good for the reply to a commit that returned early") {
  const auto [engine, request] =
      GENERATE(std::pair{Engine::postgres, "COMMIT PREPARED"}, std::pair{Engine::mysql, "XA COMMIT"});
  Bank bank(both_servers);
  {
    const Proxy proxy(engine, Proxy::at(request, Proxy::Action::hang));
    reroute(bank, engine, bank[engine].url_at(proxy.port()),
            "[timeouts]\nserver = \"3s\"\ndelivery = \"0s\"\n");
    REQUIRE(tx_open() == TX_OK);
    REQUIRE(tx_set_commit_return(TX_COMMIT_DECISION_LOGGED) == TX_OK);
    begin_with_deposit(bank);
    CHECK(tx_commit() == TX_OK);
    CHECK(tx_close() == TX_OK);
  }
  reroute(bank, engine, bank[engine].url());
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

}  // namespace
}  // namespace flextx::test
