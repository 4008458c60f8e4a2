// How soon a deadlock is ended, and what is left of the work on a row that callers reach in opposite orders.
#include <flextx/flextx.h>

#include <flextx/flextx.hpp>
#include <future>
#include <iostream>
#include <latch>

#include "tests/bench/operations.hpp"
#include "tests/support/administration.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using test::Bank;
using test::Engine;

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
        const auto start = std::chrono::steady_clock::now();
        auto rival = std::async(std::launch::async, cross, is_shared ? &one : &other, "mysql", "postgres");
        cross(&one, "postgres", "mysql");
        rival.get();
        return std::chrono::steady_clock::now() - start;
      });
}

constexpr int hot_row_threads = 16;
constexpr int most_attempts = 5;

using Order = std::array<Engine, 2>;
// Deposits on one row of each server. False if it has given up.
using Caller = std::function<bool(int thread, Order order)>;

struct Tally {
  int commits = 0;  // within the time
  int given_up = 0;
};

Tally crowd_one_row(const Bank& bank, bool are_opposed, const Caller& call) {
  const std::int64_t before = bank.balances().front();
  const auto end = std::chrono::steady_clock::now() + 6s;
  std::atomic<int> commits = 0;
  std::atomic<int> late = 0;
  std::atomic<int> given_up = 0;
  std::vector<std::future<void>> threads;
  threads.reserve(hot_row_threads);
  for (int thread = 0; thread < hot_row_threads; ++thread) {
    threads.push_back(std::async(std::launch::async, [&, thread] {
      Order order{Engine::postgres, Engine::mysql};
      if (are_opposed && thread % 2 == 1) std::ranges::reverse(order);
      while (std::chrono::steady_clock::now() < end)
        ++(!call(thread, order) ? given_up : (std::chrono::steady_clock::now() < end ? commits : late));
      tx_close();
    }));
  }
  for (auto& thread : threads) thread.get();
  if (!test::eventually([&] { return bank.balances() == bank.everywhere(before + commits + late); }))
    throw std::runtime_error("the balances are not those of the commits");
  return {commits, given_up};
}

void deposit_in(Transaction& transaction, Order order) {
  for (const Engine engine : order) transaction.execute(to_string(engine), Bank::deposit_sql(1));
}

bool by_transact(Manager& manager, Order order) try {
  manager.transact([&](Transaction& transaction) { deposit_in(transaction, order); });
  return true;
} catch (const Error&) {
  return false;
}

bool by_hand_in_c(int /*thread*/, Order order) {
  for (int attempt = 0; attempt < most_attempts; ++attempt) {
    if (tx_open() != TX_OK || tx_begin() != TX_OK) throw std::runtime_error(flextx_last_error());
    const bool has_worked = std::ranges::all_of(
        order, [](Engine engine) { return test::Client::enlisted(engine).succeeds(Bank::deposit_sql(1)); });
    if ((has_worked ? tx_commit() : tx_rollback()) == TX_OK && has_worked) return true;
  }
  return false;
}

bool judge_tally(const std::string& how, const Tally& tally, int least) {
  const std::string what = " in 6 s, 16 threads in opposite orders, " + how;
  const bool is_busy = judge("commits" + what, tally.commits, least);
  return judge("callers that gave up" + what, tally.given_up, "none", tally.given_up == 0) && is_busy;
}

bool measure_hot_row() {
  const Bank bank(test::both_servers);
  const auto in_managers = [&](int count, bool are_opposed) {
    std::deque<Manager> managers(static_cast<std::size_t>(count));
    return crowd_one_row(bank, are_opposed, [&](int thread, Order order) {
      return by_transact(managers[static_cast<std::size_t>(thread / 2 % count)], order);
    });
  };
  std::cout << "For comparison, 16 threads in one order make " << in_managers(1, false).commits
            << " commits in 6 s.\n";
  const std::array results{judge_tally("by transact", in_managers(1, true), 300),
                           judge_tally("retried by hand in C", crowd_one_row(bank, true, by_hand_in_c), 300),
                           judge_tally("in two processes", in_managers(2, true), 100)};
  return std::ranges::count(results, false) == 0;
}

}  // namespace

bool measure_deadlocks() {
  const std::array results{measure_deadlock(true), measure_deadlock(false), measure_hot_row()};
  return std::ranges::count(results, false) == 0;
}

}  // namespace flextx::bench
