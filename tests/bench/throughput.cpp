#include "tests/bench/throughput.hpp"

#include <algorithm>
#include <barrier>
#include <cstdio>
#include <future>
#include <numeric>

namespace flextx::bench {
namespace {

using Clock = std::chrono::steady_clock;
using test::Bank;
using test::Engine;

constexpr int warm_up_transfers = 20;

using Samples = std::vector<double>;

struct Tally {
  std::int64_t transfers = 0;  // with those of the warm-up
  std::vector<Samples> rates;  // by contender, then by round
};

// The contenders take turns in short rounds, so that a slow spell of the machine falls on all alike. Their
// order changes, since each leaves the servers some clearing up to do in the next one's turn.
Tally run_client(const std::vector<Contender>& all, Bank& bank, int account, std::barrier<>& turn,
                 const Effort& effort) try {
  Tally tally{0, std::vector<Samples>(all.size())};
  std::vector<Transfer> transfers;
  for (const Contender& contender : all) {
    transfers.push_back(contender.connect(bank, account));
    for (int i = 0; i < warm_up_transfers; ++i, ++tally.transfers) transfers.back()();
  }
  std::vector<std::size_t> order(all.size());
  std::iota(order.begin(), order.end(), 0);
  for (int round = 0; round < effort.rounds; ++round, std::ranges::next_permutation(order)) {
    for (const std::size_t i : order) {
      turn.arrive_and_wait();
      const Clock::time_point start = Clock::now();
      std::int64_t count = 0;
      for (; Clock::now() - start < effort.round_time; ++count) transfers[i]();
      tally.rates[i].push_back(static_cast<double>(count) /
                               std::chrono::duration<double>(Clock::now() - start).count());
      tally.transfers += count;
    }
  }
  return tally;
} catch (...) {
  turn.arrive_and_drop();
  throw;
}

Tally run_clients(const std::vector<Contender>& all, Bank& bank, int clients, const Effort& effort) {
  std::barrier turn(clients);
  std::vector<std::future<Tally>> results;
  for (int account = 1; account <= clients; ++account) {
    results.push_back(std::async(std::launch::async,
                                 [&, account] { return run_client(all, bank, account, turn, effort); }));
  }
  Tally total{0, std::vector(all.size(), Samples(static_cast<std::size_t>(effort.rounds)))};
  for (auto& result : results) {
    const Tally one = result.get();
    total.transfers += one.transfers;
    for (std::size_t i = 0; i < all.size(); ++i)
      std::ranges::transform(total.rates[i], one.rates[i], total.rates[i].begin(), std::plus());
  }
  return total;
}

double quartile(Samples values, std::size_t which) {
  std::ranges::sort(values);
  return values[(values.size() - 1) * which / 4];
}

// Returns the median ratio.
double print_row(const std::string& name, int clients, const Samples& rates, const Samples& baseline) {
  Samples ratios;
  std::ranges::transform(rates, baseline, std::back_inserter(ratios), std::divides());
  std::printf("%-32s %7d %10.0f %6.2f %5.2f to %.2f\n", name.c_str(), clients, quartile(rates, 2),
              quartile(ratios, 2), quartile(ratios, 1), quartile(ratios, 3));
  return quartile(ratios, 2);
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

std::vector<double> race(const std::vector<Contender>& all, int clients, const Effort& effort) {
  Bank bank({Engine::postgres, Engine::mysql});
  const Tally tally = run_clients(all, bank, clients, effort);
  check_balances(bank, tally.transfers);
  std::printf("%-32s %7s %10s %6s %13s\n", "median of rounds", "threads", "commits/s", "ratio",
              "middle half");
  std::vector<double> ratios;
  ratios.reserve(all.size());
  for (std::size_t i = 0; i < all.size(); ++i)
    ratios.push_back(print_row(all[i].name, clients, tally.rates[i], tally.rates[1]));
  std::printf("The balances match all %lld transfers.\n\n", static_cast<long long>(tally.transfers));
  return ratios;
}

bool measure_throughput(const Effort& effort) {
  const std::vector<Contender> all{{"flextx", through_tx},
                                   {"hand-written two-phase commit", by_hand},
                                   {"two plain commits, not atomic", not_atomic}};
  bool fast_enough = true;
  for (const int clients : {1, 16}) fast_enough &= race(all, clients, effort).front() >= 1;
  std::printf("flextx is %s hand-written two-phase commit.\n",
              fast_enough ? "at least as fast as" : "SLOWER than");
  return fast_enough;
}

}  // namespace flextx::bench
