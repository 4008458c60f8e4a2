#include "tests/bench/throughput.hpp"

#include <fstream>

#include "tests/bench/chart.hpp"
#include "tests/bench/contenders.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Engine;

const std::string by_execute = "flextx, execute";
const std::string by_batch = "flextx, a batch";
const std::string by_group = "flextx, combined batches";
const std::string logical_log = "flextx, execute, logical log";

struct Target {
  std::string name;
  int clients;
  double ratio;
};

const std::vector<Target> targets{{by_batch, 1, 0.95},    {by_batch, 16, 0.80},  {by_group, 16, 1.5},
                                  {by_group, 64, 4},      {by_execute, 1, 0.90}, {by_execute, 16, 0.75},
                                  {logical_log, 16, 0.65}};

bool judge_race(const Race& race) {
  bool is_met = true;
  for (const auto& [name, clients, ratio] : targets) {
    if (clients == race.clients)
      is_met &=
          judge(name + ", at " + std::to_string(clients), race[name].ratio_to(race[plain_commits]), ratio);
  }
  if (race.clients != 64) return is_met;
  const double p99 = race[by_group].p99 / race[plain_commits].p99;
  return judge(by_group + ", p99 to that of plain commits, at 64", p99, "under 1", p99 < 1) && is_met;
}

}  // namespace

bool Field::includes(const std::string& name) const {
  return only.empty() || std::ranges::any_of(only, [&](const std::string& part) {
           return name.find(part) != std::string::npos;
         });
}

bool measure_throughput(const Effort& effort, const Field& field) {
  Bank bank({Engine::postgres, Engine::mysql});
  const int most = std::ranges::max(field.clients);
  std::int64_t transfers = 0;
  ByHand by_hand(bank, most);
  std::vector<Contender> all;
  const auto enter = [&](const std::string& name, const std::function<std::unique_ptr<Team>()>& make) {
    if (field.includes(name)) all.push_back({name, make()});
  };
  const auto with_table_log = [&](const char* name) { return bank.write_config(name, {Engine::postgres}); };
  enter(by_group, [&] { return through_batches(with_table_log("groups"), most, {.combine = true}); });
  enter(by_batch, [&] { return through_batches(with_table_log("batches"), most, {}); });
  enter(by_execute, [&] { return through_manager(with_table_log("execute"), most); });
  enter("flextx, TX", [&] { return through_tx(with_table_log("table"), most); });
  enter("flextx, TX, log directory", [&] { return through_tx(bank.write_config("directory", {}), most); });
  enter(logical_log, [&] {
    return through_manager(bank.write_config("logical", {{}, {Engine::postgres, Engine::mysql}}), most);
  });
  if (field.has_bitronix) enter("Bitronix", [&] { return bitronix(bank, most, transfers); });
  enter("by hand, two-phase in turn", [&] { return by_hand.sequential(); });
  enter("by hand, two-phase in parallel", [&] { return by_hand.parallel(); });
  enter("by hand, last participant", [&] { return by_hand.last_participant(); });
  enter("by hand, logical log", [&] { return by_hand.logical_log(); });
  enter("by hand, one flight each, in turn", [&] { return by_hand.one_flight(false); });
  enter("by hand, one flight each, together", [&] { return by_hand.one_flight(true); });
  enter("by hand, combined", [&] { return by_hand.combined(); });
  enter("two autocommitted statements", [&] { return by_hand.autocommitted(); });
  enter(plain_commits, [&] { return by_hand.not_atomic(); });
  if (all.empty()) throw std::runtime_error("no contender has that in its name");

  std::vector<Race> races;
  for (const int clients : field.clients) {
    races.emplace_back(race(all, clients, effort)).print(all.back().name);
    transfers += races.back().transfers;
  }
  check_balances(bank, transfers);
  if (!field.chart.empty() && !(std::ofstream(field.chart) << draw_chart(races)))
    throw std::runtime_error("cannot write " + field.chart);
  return !field.only.empty() || std::ranges::count_if(races, judge_race) == std::ssize(races);
}

bool measure_lone_writer(const Effort& effort) {
  constexpr int most = 16;
  Bank bank;
  const auto manager = std::make_shared<Manager>();
  bool is_met = true;
  for (const Engine engine : {Engine::postgres, Engine::mysql}) {
    const auto by_manager = [&](int account) -> Transfer {
      return [manager, resource = to_string(engine), sql = Bank::deposit_sql(1, account)] {
        Transaction transaction = manager->begin();
        transaction.execute(resource, sql);
        transaction.commit();
      };
    };
    const auto by_itself = [&](int account) -> Transfer {
      return [client = bank[engine].connect(), sql = Bank::deposit_sql(1, account)] {
        for (const std::string& statement : {std::string("BEGIN"), sql, std::string("COMMIT")})
          client.query(statement);
      };
    };
    const std::vector<Contender> all{{"flextx on " + to_string(engine), threads(most, by_manager)},
                                     {"plain commit", threads(most, by_itself)}};
    std::int64_t commits = 0;
    for (const int clients : {1, most}) {
      const Race result = race(all, clients, effort);
      result.print(all.back().name);
      commits += result.transfers;
      is_met &= judge("a lone writer to its plain commit", result.scores[0].ratio_to(result.scores[1]), 0.95);
    }
    if (bank[engine].number("SELECT SUM(balance) FROM accounts") !=
        (Bank::accounts * Bank::opening_balance) + commits)
      throw std::runtime_error("the balances do not match the commits that were made");
  }
  return is_met;
}

}  // namespace flextx::bench
