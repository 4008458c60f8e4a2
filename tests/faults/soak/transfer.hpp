// What the tellers and the auditor both know.
#pragma once

#include <random>
#include <vector>

#include "tests/support/bank.hpp"

namespace flextx::test {

// The files through which they talk, in the directory of the teller's configuration. They outlive any kill.
inline constexpr const char* journal_file = "journal";    // a line for each answer: teller, transfer, Answer
inline constexpr const char* messages_file = "messages";  // diagnostics and standard error
inline constexpr const char* totals_file = "totals";  // a line for each snapshot: teller, and what was wrong
inline constexpr const char* closed_file = "closed";  // while it exists no transfer begins

enum class Answer : char { committed = 'C', rolled_back = 'R', unknown = '?' };

// All of it follows from the seed and its id, so the ids that a database holds say what its balances must be.
struct Transfer {
  // The id modulo this is its route, so that SQL can group transfers by their engines.
  static constexpr int routes = 14;

  Transfer(unsigned seed, std::int64_t number) : id(number), engines(engines_on(number % routes)) {
    std::mt19937_64 random(static_cast<std::uint64_t>(id) ^ (std::uint64_t{seed} << 32U));
    from = std::uniform_int_distribution(1, Bank::accounts - 1)(random);
    to = std::uniform_int_distribution(from + 1, Bank::accounts)(random);
    amount = std::uniform_int_distribution(1, 9)(random);
    if (random() % 2 != 0) amount = -amount;
    abandoned = random() % 10 == 0;
  }

  // Over half span every engine. The rest are pairs, and lone writers that commit in one phase.
  static std::vector<Engine> engines_on(std::int64_t route) {
    const auto chosen = static_cast<std::uint64_t>(route % 2 == 0 ? 7 : 1 + (route / 2));
    std::vector<Engine> found;
    for (std::size_t i = 0; i < all_engines.size(); ++i) {
      if (((chosen >> i) & 1U) != 0) found.push_back(all_engines[i]);
    }
    return found;
  }

  // For each of its engines. All transfers take their locks in one order.
  std::vector<std::string> statements() const {
    return {Bank::deposit_sql(-amount, from), Bank::deposit_sql(amount, to),
            "INSERT INTO transfers VALUES (" + std::to_string(id) + ")"};
  }

  std::int64_t id;
  int from;
  int to;
  std::int64_t amount;
  bool abandoned;  // the teller rolls it back
  std::vector<Engine> engines;
};

}  // namespace flextx::test
