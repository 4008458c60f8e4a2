// What it costs a transfer to submit a plan.
#include <atomic>
#include <cstdio>
#include <thread>

#include "tests/bench/contenders.hpp"
#include "tests/bench/plans.hpp"
#include "tests/support/administration.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Engine;

// Clients whose transactions take 1 from PostgreSQL, and may each submit a message. A round lasts until its
// last message has been sent.
class Senders final : public Team {
 public:
  struct Habits {
    bool pays_into_mysql;
    bool submits;
  };

  Senders(const std::filesystem::path& config, int clients, Habits habits)
      : habits_(habits),
        manager_(config, std::move(StepLibrary().define({"send"}, [this](StepContext&) { ++sent_; }))),
        clients_(threads(clients, [this](int account) { return [this, account] { transact(account); }; })) {}

  Round play(int clients, Seconds length) override {
    const auto start = std::chrono::steady_clock::now();
    Round round = clients_->play(clients, length);
    const auto committed = std::chrono::steady_clock::now();
    if (habits_.submits) submitted_ += std::ssize(round.latencies);
    while (sent_ < submitted_) {
      if (std::chrono::steady_clock::now() - committed > std::chrono::minutes(1))
        throw std::runtime_error("a message has not been sent");
      std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
    if (sent_ > submitted_) throw std::runtime_error("a message has been sent twice");
    round.rate *= Seconds(committed - start) / (std::chrono::steady_clock::now() - start);
    return round;
  }

 private:
  void transact(int account) {
    constexpr std::string_view sql = "UPDATE accounts SET balance = balance + :amount WHERE id = :account";
    Transaction transaction = manager_.begin();
    transaction.execute("postgres", sql, {{"amount", -1}, {"account", account}});
    if (habits_.pays_into_mysql) transaction.execute("mysql", sql, {{"amount", 1}, {"account", account}});
    if (habits_.submits) transaction.submit(message_, {{"account", account}});
    transaction.commit();
  }

  const Habits habits_;
  const Plan message_ =
      PlanBuilder("message").add(Step("send").run(Code{"send"}).retry({Retry::forever})).build();
  std::int64_t submitted_ = 0;
  std::atomic<std::int64_t> sent_ = 0;
  Manager manager_;
  const std::unique_ptr<Team> clients_;
};

struct OutboxCase {
  std::string name;
  test::Protocols protocols;
  bool is_transfer;
};

bool race_senders(const OutboxCase& one, const Effort& effort) {
  constexpr int most = 16;
  Bank bank(test::both_servers);
  const auto team = [&](const char* name, bool submits) {
    return std::make_shared<Senders>(bank.write_config(name, one.protocols), most,
                                     Senders::Habits{one.is_transfer, submits});
  };
  const std::vector<Contender> all{{one.name + ", submit", team("with", true)},
                                   {one.name, team("without", false)}};
  bool is_met = true;
  std::int64_t commits = 0;
  for (const int clients : {1, most}) {
    const Race result = race(all, clients, effort);
    result.print(one.name);
    commits += result.transfers;
    if (one.is_transfer)
      is_met &= judge("with a plan to without, at " + std::to_string(clients),
                      result.scores[0].ratio_to(result.scores[1]), 0.75);
  }
  if (!test::eventually(
          [&] { return bank[Engine::postgres].number("SELECT COUNT(*) FROM flextx_steps") == 0; }))
    throw std::runtime_error("some plans have not come to their end");
  check_balances(bank, commits, one.is_transfer ? commits : 0);
  return is_met;
}

}  // namespace

bool measure_outbox(const Effort& effort, const Field& field) {
  const std::vector<OutboxCase> cases{{"transfer, table log", {Engine::postgres}, true},
                                      {"transfer, log directory", {}, true},
                                      {"lone writer, table log", {Engine::postgres}, false},
                                      {"lone writer, log directory", {}, false}};
  bool is_met = true;
  for (const OutboxCase& one : cases) {
    if (field.includes(one.name)) is_met &= race_senders(one, effort);
  }
  return is_met;
}

}  // namespace flextx::bench
