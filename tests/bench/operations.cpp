// How soon a dead program's locks are freed, and what the watch for that costs a table log.
#include "tests/bench/operations.hpp"

#include <unistd.h>

#include <flextx/flextx.hpp>

#include "tests/bench/growth.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using test::Bank;
using test::Engine;
using test::HookedResource;

constexpr int idle_crowd = 20;

// Each has committed once, and then does nothing.
std::deque<test::Process> start_idle_programs(const Bank& bank, int count) {
  std::deque<test::Process> programs;
  for (int account = 2; account < 2 + count; ++account) {
    programs.emplace_back([&] {
      closefrom(STDERR_FILENO + 1);  // or it would keep a proxy's connections open
      Manager manager;
      manager.transact([&](Transaction& transaction) {
        for (const char* resource : {"postgres", "mysql"})
          transaction.execute(resource, Bank::deposit_sql(1, account));
      });
      return pause();
    });
    if (!test::eventually([&] { return bank.balances(account) == bank.everywhere(101); }))
      throw std::runtime_error("an idle program has not started");
  }
  return programs;
}

Seconds time_to_free_locks(Bank& bank) {
  test::Process([&] {
    const HookedResource dies([&](const HookedResource::Call& call) {
      return call.name == "prepare" &&
                     test::eventually([&] { return !bank[Engine::mysql].prepared().empty(); })
                 ? raise(SIGKILL)
                 : XA_OK;
    });
    Manager().transact([](Transaction& transaction) {
      for (const char* resource : {"postgres", "mysql"}) transaction.execute(resource, Bank::deposit_sql(1));
      transaction.enlist("hooked");
    });
    return 0;
  }).wait();
  const auto death = Clock::now();
  test::eventually([&] { return bank.prepared_count() == 0; });
  return Clock::now() - death;
}

bool measure_daemon(const test::Protocols& protocols, const std::string& log) {
  const HookedResource fuse;
  Bank bank(test::both_servers, HookedResource::config(), protocols);
  const test::Process daemon(std::vector<std::string>{FLEXTX_CLI, "daemon"});
  test::eventually([&] { return daemon.errors().find("started") != std::string::npos; });
  return judge_worst("from a death to free locks, " + log, [&] { return time_to_free_locks(bank); });
}

bool measure_without_daemon(int survivors) {
  const HookedResource fuse;
  Bank bank(test::both_servers, HookedResource::config(), {Engine::postgres});
  const std::deque<test::Process> programs = start_idle_programs(bank, survivors);
  return judge_worst(
      "from a death to free locks, table log, no daemon, " + std::to_string(survivors) + " idle",
      [&] { return time_to_free_locks(bank); });
}

// Whatever a client sends counts, even to log in, and each further statement in it counts again.
bool measure_idle_cost(Engine host) {
  constexpr Seconds length = 10s;  // in which each scans the resources once
  Bank bank(test::both_servers, "", {host});
  std::atomic<int> statements = 0;
  const test::Proxy proxy(host, [&](const std::string& request) {
    statements += 1 + static_cast<int>(std::ranges::count(request, ';'));
    return test::Proxy::Action::pass;
  });
  std::string resources;
  for (const Engine engine : test::both_servers) {
    resources += Bank::resource(to_string(engine),
                                engine == host ? bank[engine].url_at(proxy.port()) : bank[engine].url());
    resources += "pool = { idle = '1s' }\n";  // the application's connections are not the log's
  }
  bank.configure(resources);
  const std::deque<test::Process> programs = start_idle_programs(bank, idle_crowd);
  std::this_thread::sleep_for(3s);

  statements = 0;
  std::this_thread::sleep_for(length);
  const double rate = statements / length.count() / idle_crowd;
  const std::int64_t sessions = bank[host].number(
      host == Engine::postgres
          ? "SELECT COUNT(*) - 1 FROM pg_stat_activity WHERE datname = current_database() "
            "AND backend_type = 'client backend'"
          : "SELECT COUNT(*) - 1 FROM information_schema.processlist WHERE db = DATABASE()");
  const double connections = static_cast<double>(sessions) / idle_crowd;
  const std::string whose = std::string(" each of 20 idle processes, table log in ") + to_string(host);
  const bool is_quiet = judge("statements a second from" + whose, rate, "at most 2", rate <= 2);
  return judge("connections of" + whose, connections, "under 3", connections < 3) && is_quiet;
}

}  // namespace

bool measure_operations() {
  const std::array results{measure_idle_cost(Engine::postgres),
                           measure_idle_cost(Engine::mysql),
                           measure_daemon({}, "directory log"),
                           measure_daemon({Engine::postgres}, "table log"),
                           measure_without_daemon(1),
                           measure_without_daemon(idle_crowd),
                           measure_deadlocks()};
  return std::ranges::count(results, false) == 0;
}

}  // namespace flextx::bench
