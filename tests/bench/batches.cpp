#include <cstdio>

#include "tests/bench/contenders.hpp"
#include "tests/bench/throughput.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using test::Bank;
using test::Engine;

bool judge_first(Bank& bank, const std::vector<Contender>& all, const Race& result, const std::string& what,
                 double least) {
  result.print(all.back().name);
  const bool is_met =
      judge(all.front().name + ", " + what, result.scores.front().ratio_to(result.scores.back()), least);
  check_balances(bank, result.transfers);
  return is_met;
}

bool measure_one_row(const Effort& effort) {
  constexpr int clients = 16;
  constexpr Load load{.has_one_row = true};
  Bank bank({Engine::postgres, Engine::mysql}, "", {Engine::postgres});
  ByHand by_hand(bank, clients, load);
  const std::vector<Contender> all{
      {"flextx, combined batches", through_batches(bank.config(), clients, {.combine = true}, load)},
      {"flextx, a batch", through_batches(bank.config(), clients, {}, load)},
      {"by hand, one flight each, in turn", by_hand.one_flight(false)},
      {"by hand, combined", by_hand.combined()},
      {plain_commits, by_hand.not_atomic()}};
  std::printf("All on one row:");
  return judge_first(bank, all, race(all, clients, effort), "16 clients on one row", 3.5);
}

// Only commits count. The plain commits never fail.
bool measure_failures(const Effort& effort) {
  constexpr int clients = 64;
  Bank bank({Engine::postgres, Engine::mysql}, "", {Engine::postgres});
  const std::vector<Contender> all{
      {"flextx, combined batches",
       through_batches(bank.config(), clients, {.combine = true}, {.one_failure_in = 10})},
      {plain_commits, ByHand(bank, clients).not_atomic()}};
  Race result = race(all, clients, effort);
  result.transfers -= failed_batches();
  for (double& rate : result.scores.front().rates) rate *= 0.9;
  std::printf("One batch in ten fails:");
  return judge_first(bank, all, result, "64 clients, one batch in ten failing", 1.5);
}

bool measure_slow_links(const Effort& effort) {
  Bank bank({Engine::postgres, Engine::mysql}, "", {Engine::postgres});
  const test::Proxy postgres(Engine::postgres, 2ms);
  const test::Proxy mysql(Engine::mysql, 2ms);
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url_at(postgres.port())) +
                 Bank::resource("mysql", bank[Engine::mysql].url_at(mysql.port())));
  ByHand by_hand(bank, 1, {}, std::pair(postgres.port(), mysql.port()));
  const std::vector<Contender> all{{"flextx, a batch", through_batches(bank.config(), 1, {})},
                                   {"flextx, execute", through_manager(bank.config(), 1)},
                                   {"by hand, one flight each, in turn", by_hand.one_flight(false)},
                                   {"by hand, one flight each, together", by_hand.one_flight(true)},
                                   {"two autocommitted statements", by_hand.autocommitted()},
                                   {plain_commits, by_hand.not_atomic()}};
  std::printf("With 2 ms on each link:");
  return judge_first(bank, all, race(all, 1, effort), "2 ms on each link", 1.3);
}

}  // namespace

bool measure_batches(const Effort& effort) {
  const std::array results{measure_one_row(effort), measure_failures(effort), measure_slow_links(effort)};
  return std::ranges::count(results, false) == 0;
}

}  // namespace flextx::bench
