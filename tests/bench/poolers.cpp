#include "rm_adapters/common/url.hpp"
#include "tests/bench/contenders.hpp"
#include "tests/bench/throughput.hpp"
#include "tests/support/pgbouncer.hpp"

namespace flextx::bench {
namespace {

const std::string behind_pooler = ", PgBouncer";

// Each rate is taken relative to that of plain commits by the same route, in the same round.
double share_of_direct(const Race& race, const std::string& name) {
  std::vector<double> shares;
  for (std::size_t round = 0; round < race[name].rates.size(); ++round) {
    const auto relative = [&](const std::string& route) {
      return race[name + route].rates[round] / race["plain commits" + route].rates[round];
    };
    shares.push_back(relative(behind_pooler) / relative(""));
  }
  return quantile(shares, 0.5);
}

}  // namespace

bool measure_pooler(const Effort& effort) {
  using test::Engine;
  constexpr int most = 16;
  test::Bank bank({Engine::postgres, Engine::mysql});
  const test::PgBouncer pooler(bank[Engine::postgres], "transaction", most);
  ByHand direct(bank, most);
  ByHand pooled(bank, most, {}, {{pooler.port(), rm::Url::parse(bank[Engine::mysql].url()).port}});

  std::vector<Contender> all;
  std::vector<std::string> names;
  const auto enter = [&](const std::string& name, const test::Protocols& protocols, const auto& make) {
    const std::string number = std::to_string(names.size());
    const auto config = bank.write_config("pooled" + number, protocols);
    pooler.take_over(config, protocols.log_host ? test::PgBouncer::Keys::pooler_and_direct_url
                                                : test::PgBouncer::Keys::pooler);
    all.push_back({name, make(bank.write_config("direct" + number, protocols), most)});
    all.push_back({name + behind_pooler, make(config, most)});
    names.push_back(name);
  };
  enter("execute", {Engine::postgres}, through_manager);
  enter("execute, log directory", {}, through_manager);
  enter("a batch", {Engine::postgres},
        [](const auto& config, int clients) { return through_batches(config, clients, {}); });
  enter("TX", {Engine::postgres}, through_tx);
  all.push_back({"plain commits" + behind_pooler, pooled.not_atomic()});
  all.push_back({"plain commits", direct.not_atomic()});

  bool is_met = true;
  std::int64_t transfers = 0;
  for (const int clients : {1, most}) {
    const Race result = race(all, clients, effort);
    result.print(all.back().name);
    transfers += result.transfers;
    for (const std::string& name : names) {
      is_met &= judge(name + ", behind PgBouncer to direct, at " + std::to_string(clients),
                      share_of_direct(result, name), 0.85);
    }
  }
  check_balances(bank, transfers);
  return is_met;
}

}  // namespace flextx::bench
