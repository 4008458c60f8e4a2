// What the isolation levels that hold across databases cost.
#include <atomic>
#include <cstdio>
#include <future>
#include <thread>

#include "tests/bench/contenders.hpp"
#include "tests/bench/throughput.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Engine;

constexpr int isolated_clients = 16;

struct Attempts {
  std::atomic<std::int64_t> committed = 0;
  std::atomic<std::int64_t> aborted = 0;

  double aborted_percent() const {
    return 100.0 * static_cast<double>(aborted) / static_cast<double>(aborted + committed);
  }
};

// PostgreSQL would scan a small table, and at SERIALIZABLE a scan conflicts with every writer.
void add_empty_accounts(Bank& bank) {
  const test::Client client = bank[Engine::postgres].connect();
  client.query("INSERT INTO accounts SELECT id, 0 FROM generate_series(" +
               std::to_string(Bank::accounts + 1) + ", 100000) id");
  client.query("VACUUM ANALYZE accounts");
}

bool try_transfer(Manager& manager, Isolation level, int account) try {
  constexpr std::string_view sql = "UPDATE accounts SET balance = balance + :amount WHERE id = :account";
  Transaction transaction = manager.begin({.isolation = level});
  transaction.execute("postgres", sql, {{"amount", -1}, {"account", account}});
  transaction.execute("mysql", sql, {{"amount", 1}, {"account", account}});
  transaction.commit();
  return true;
} catch (const RolledBack& error) {
  if (!error.is_retryable()) throw;
  return false;
}

// Each client has a row of its own, so every abort is needless.
std::shared_ptr<Team> transfers_at(Isolation level, Manager& manager, Attempts& attempts) {
  return threads(isolated_clients, [&](int account) -> Transfer {
    return [&manager, &attempts, level, account] {
      while (!try_transfer(manager, level, account)) ++attempts.aborted;
      ++attempts.committed;
    };
  });
}

// Opens a snapshot in the middle of each round of another team.
class Audited final : public Team {
 public:
  Audited(std::shared_ptr<Team> writers, Manager& manager)
      : writers_(std::move(writers)), manager_(manager) {}

  Round play(int clients, Seconds length) override {
    auto round = std::async(std::launch::async, [&] { return writers_->play(clients, length); });
    std::this_thread::sleep_for(length / 2);
    audit();
    return round.get();
  }

  double median_opening() const { return quantile(openings_, 0.5); }

 private:
  void audit() {
    const auto start = std::chrono::steady_clock::now();
    Transaction snapshot = manager_.begin({.isolation = Isolation::snapshot});
    openings_.push_back(1000 * Seconds(std::chrono::steady_clock::now() - start).count());
    std::int64_t total = 0;
    for (const char* resource : {"postgres", "mysql"}) {
      const Result read = snapshot.execute(resource, "SELECT balance FROM accounts WHERE id <= :last",
                                           {{"last", isolated_clients}});
      for (const auto& row : read.rows) total += row.at(0).integer();
    }
    snapshot.commit();
    if (total != Bank::opening_balance * isolated_clients * 2)
      throw std::runtime_error("a snapshot has seen half of a transfer");
  }

  const std::shared_ptr<Team> writers_;
  Manager& manager_;
  std::vector<double> openings_;  // in milliseconds
};

bool race_serializable(const std::filesystem::path& config, const Effort& effort, Attempts& plain,
                       Attempts& ordered) {
  Manager manager(config);
  const std::vector<Contender> all{
      {"serializable", transfers_at(Isolation::serializable, manager, ordered)},
      {"the default level", transfers_at(Isolation::database_default, manager, plain)}};
  const Race result = race(all, isolated_clients, effort);
  result.print(all.back().name);
  std::printf("   %.2f%% of the serializable attempts were aborted needlessly, and made again\n",
              ordered.aborted_percent());
  return judge("serializable to the default level", result.scores[0].ratio_to(result.scores[1]), 0.85);
}

// Each round lasts a second, so it has one snapshot or none. The same writers play both kinds.
bool race_snapshots(const std::string& log, const std::filesystem::path& config, int rounds,
                    Attempts& plain) {
  Manager manager(config);
  const std::shared_ptr<Team> writers = transfers_at(Isolation::database_default, manager, plain);
  const auto audited = std::make_shared<Audited>(writers, manager);
  const std::vector<Contender> all{{"a snapshot a second, " + log, audited},
                                   {"no snapshot, " + log, writers}};
  const Race result = race(all, isolated_clients, {rounds, Seconds(1)});
  result.print(all.back().name);
  const double opening = audited->median_opening();
  const double cost = 100 * (1 - result.scores[0].ratio_to(result.scores[1]));
  const bool is_quick = judge("median ms to open a snapshot, " + log, opening, "under 20", opening < 20);
  return judge("percent that one a second costs writers, " + log, cost, "under 5", cost < 5) && is_quick;
}

}  // namespace

bool measure_isolation(const Effort& effort) {
  Bank bank({Engine::postgres, Engine::mysql});
  add_empty_accounts(bank);
  Attempts plain;
  Attempts ordered;
  const std::filesystem::path table = bank.write_config("table", {Engine::postgres});
  const int rounds = 2 * effort.rounds;  // as a few percent have to stand out from the noise
  const std::array results{
      race_serializable(table, effort, plain, ordered), race_snapshots("table log", table, rounds, plain),
      race_snapshots("log directory", bank.write_config("directory", {}), rounds, plain)};
  check_balances(bank, plain.committed + ordered.committed);
  return std::ranges::count(results, false) == 0;
}

}  // namespace flextx::bench
