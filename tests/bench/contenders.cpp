#include "tests/bench/contenders.hpp"

#include <flextx/flextx.h>

#include <atomic>
#include <random>

namespace flextx::bench {
namespace {

using test::Bank;
using test::Client;
using test::Engine;

std::atomic<std::int64_t> failures = 0;

}  // namespace

void require_ok(int result) {
  if (result != TX_OK) throw std::runtime_error(flextx_last_error());
}

std::unique_ptr<Team> through_tx(const std::filesystem::path& config, int clients) {
  const test::Variable chosen("FLEXTX_CONFIG", config);
  return threads(clients, [](int account) -> Transfer {
    require_ok(tx_open());  // the end of the thread closes
    return [postgres = Client::enlisted(Engine::postgres), mysql = Client::enlisted(Engine::mysql), account] {
      require_ok(tx_begin());
      postgres.query(Bank::deposit_sql(-1, account));
      mysql.query(Bank::deposit_sql(1, account));
      require_ok(tx_commit());
    };
  });
}

std::unique_ptr<Team> through_manager(const std::filesystem::path& config, int clients) {
  return threads(clients, [manager = std::make_shared<Manager>(config)](int account) -> Transfer {
    return [manager, account] {
      constexpr std::string_view sql = "UPDATE accounts SET balance = balance + :amount WHERE id = :account";
      Transaction transaction = manager->begin();
      transaction.execute("postgres", sql, {{"amount", -1}, {"account", account}});
      transaction.execute("mysql", sql, {{"amount", 1}, {"account", account}});
      transaction.commit();
    };
  });
}

std::unique_ptr<Team> through_batches(const std::filesystem::path& config, int clients,
                                      const BatchOptions& options, const Load& load) {
  return threads(clients, [&, manager = std::make_shared<Manager>(config)](int client) -> Transfer {
    return [manager, options, load, account = load.has_one_row ? 1 : client,
            random = std::mt19937(static_cast<unsigned>(client))]() mutable {
      const bool fails =
          load.one_failure_in > 0 && std::uniform_int_distribution(1, load.one_failure_in)(random) == 1;
      const bool fails_at_first = fails && random() % 2 == 0;
      Batch batch;
      batch
          .add("postgres", "UPDATE accounts SET balance = balance - :n WHERE id = :id AND balance >= :least",
               {{"n", 1}, {"id", account}, {"least", fails_at_first ? INT32_MAX : INT32_MIN}})
          .expect_rows(1);
      batch
          .add("mysql", "UPDATE accounts SET balance = balance + :n WHERE id = :id",
               {{"n", 1}, {"id", fails ? 0 : account}})
          .expect_rows(1);
      try {
        manager->commit(batch, options);
      } catch (const BatchError&) {
        if (!fails) throw;
        ++failures;
      }
    };
  });
}

std::int64_t failed_batches() { return failures; }

void check_balances(Bank& bank, std::int64_t transfers) { check_balances(bank, transfers, transfers); }

void check_balances(Bank& bank, std::int64_t debits, std::int64_t credits) {
  const auto gain = [&](Engine engine) {
    return bank[engine].number("SELECT SUM(balance) FROM accounts") -
           (Bank::accounts * Bank::opening_balance);
  };
  if (gain(Engine::postgres) != -debits || gain(Engine::mysql) != credits || bank.prepared_count() > 0)
    throw std::runtime_error("the balances do not match the transfers that were made");
  std::printf("\nThe balances match all %lld transfers.\n\n",
              static_cast<long long>(std::max(debits, credits)));
}

}  // namespace flextx::bench
