#include "tests/bench/throughput.hpp"

#include <algorithm>
#include <cstdio>
#include <future>
#include <latch>

#include "tests/bench/contenders.hpp"

namespace flextx::bench {
namespace {

using Clock = std::chrono::steady_clock;
using test::Bank;
using test::Engine;

constexpr int warm_up_transfers = 20;

struct Tally {
  std::int64_t transfers = 0;  // with those of the warm-up
  double per_second = 0;
};

Tally run_client(const Contender& contender, Bank& bank, int account, std::latch& ready,
                 const Effort& effort) {
  Transfer transfer;
  try {
    transfer = contender.connect(bank, account);
    for (int i = 0; i < warm_up_transfers; ++i) transfer();
  } catch (...) {
    ready.count_down();
    throw;
  }
  ready.arrive_and_wait();
  const Clock::time_point start = Clock::now();
  std::int64_t count = 0;
  for (; Clock::now() - start < effort.round_time; ++count) transfer();
  return {count + warm_up_transfers,
          static_cast<double>(count) / std::chrono::duration<double>(Clock::now() - start).count()};
}

Tally run_round(const Contender& contender, Bank& bank, int clients, const Effort& effort) {
  std::latch ready(clients);
  std::vector<std::future<Tally>> results;
  for (int account = 1; account <= clients; ++account) {
    results.push_back(std::async(
        std::launch::async, [&, account] { return run_client(contender, bank, account, ready, effort); }));
  }
  Tally total;
  for (auto& result : results) {
    const Tally one = result.get();
    total = {total.transfers + one.transfers, total.per_second + one.per_second};
  }
  return total;
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return (values[values.size() / 2] + values[(values.size() - 1) / 2]) / 2;
}

void check_balances(Bank& bank, std::int64_t transfers) {
  const auto gain = [&](Engine engine) {
    return bank[engine].number("SELECT SUM(balance) FROM accounts") -
           (Bank::accounts * Bank::opening_balance);
  };
  if (gain(Engine::postgres) != -transfers || gain(Engine::mysql) != transfers || bank.prepared_count() > 0) {
    throw std::runtime_error("the balances do not match the transfers that were made");
  }
}

}  // namespace

bool measure_throughput(const Effort& effort) {
  Bank bank({Engine::postgres, Engine::mysql});
  const std::vector<Contender> all = contenders();
  std::int64_t transfers = 0;
  bool fast_enough = true;
  std::printf("%-32s %7s %10s %17s %6s\n", "median of rounds", "threads", "commits/s", "range", "ratio");
  for (const int clients : {1, 16}) {
    // Interleaved, so that a slow spell of the machine falls on all alike.
    std::vector<std::vector<double>> rates(all.size());
    for (int round = 0; round < effort.rounds; ++round) {
      for (std::size_t i = 0; i < all.size(); ++i) {
        const Tally tally = run_round(all[i], bank, clients, effort);
        transfers += tally.transfers;
        rates[i].push_back(tally.per_second);
      }
    }
    for (std::size_t i = 0; i < all.size(); ++i) {
      const auto [least, most] = std::ranges::minmax(rates[i]);
      std::printf("%-32s %7d %10.0f %8.0f to %5.0f %6.2f\n", all[i].name.c_str(), clients, median(rates[i]),
                  least, most, median(rates[i]) / median(rates[1]));
    }
    fast_enough &= median(rates[0]) >= median(rates[1]);
  }
  check_balances(bank, transfers);
  std::printf("The balances match all %lld transfers. flextx is %s hand-written two-phase commit.\n",
              static_cast<long long>(transfers), fast_enough ? "at least as fast as" : "SLOWER than");
  return fast_enough;
}

}  // namespace flextx::bench
