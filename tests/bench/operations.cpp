// How soon the daemon frees a dead program's locks, and how soon a deadlock is ended.
#include <flextx/flextx.hpp>
#include <future>
#include <latch>
#include <thread>

#include "tests/bench/growth.hpp"
#include "tests/bench/race.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using test::Bank;
using test::Engine;
using test::HookedResource;

constexpr int trials = 10;

bool judge_worst(const std::string& what, const std::function<Seconds()>& trial) {
  Seconds worst{};
  for (int i = 0; i < trials; ++i) {
    std::this_thread::sleep_for(i * 37ms);  // so that it falls at another point between two looks
    worst = std::max(worst, trial());
  }
  return judge("seconds " + what + ", the worst of 10", worst.count(), "under 2", worst < 2s);
}

bool measure_daemon(const test::Protocols& protocols, const std::string& log) {
  const HookedResource fuse;
  Bank bank(test::both_servers, HookedResource::config(), protocols);
  const test::Process daemon(std::vector<std::string>{FLEXTX_CLI, "daemon"});
  test::eventually([&] { return daemon.errors().find("started") != std::string::npos; });
  return judge_worst("from a death to free locks, " + log, [&]() -> Seconds {
    test::Process([&] {
      const HookedResource dies([&](const HookedResource::Call& call) {
        return call.name == "prepare" &&
                       test::eventually([&] { return !bank[Engine::mysql].prepared().empty(); })
                   ? raise(SIGKILL)
                   : XA_OK;
      });
      Manager().transact([](Transaction& transaction) {
        for (const char* resource : {"postgres", "mysql"})
          transaction.execute(resource, Bank::deposit_sql(1));
        transaction.enlist("hooked");
      });
      return 0;
    }).wait();
    const auto death = Clock::now();
    test::eventually([&] { return bank.prepared_count() == 0; });
    return Clock::now() - death;
  });
}

// Two managers are two runs, which know of each other only through the log.
bool measure_deadlock(bool is_shared) {
  const Bank bank(test::both_servers);
  Manager one;
  Manager other;
  return judge_worst(
      is_shared ? "to end a deadlock within a process" : "to end a deadlock between two", [&]() -> Seconds {
        std::latch met(2);
        const auto cross = [&](Manager* manager, const char* first, const char* second) {
          Transaction transaction = manager->begin();
          transaction.execute(first, Bank::deposit_sql(1));
          met.arrive_and_wait();
          try {
            transaction.execute(second, Bank::deposit_sql(1));
          } catch (const StatementError&) {  // Ignored: one of the two has to give way.
          }
        };
        const auto start = Clock::now();
        auto rival = std::async(std::launch::async, cross, is_shared ? &one : &other, "mysql", "postgres");
        cross(&one, "postgres", "mysql");
        rival.get();
        return Clock::now() - start;
      });
}

}  // namespace

bool measure_operations() {
  const std::array results{measure_daemon({}, "directory log"),
                           measure_daemon({Engine::postgres}, "table log"), measure_deadlock(true),
                           measure_deadlock(false)};
  return std::ranges::count(results, false) == 0;
}

}  // namespace flextx::bench
