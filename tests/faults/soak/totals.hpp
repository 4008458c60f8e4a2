// Adds up the books while the transfers go on.
#pragma once

#include <flextx/flextx.hpp>
#include <map>

#include "tests/faults/soak/transfer.hpp"

namespace flextx::test {

// What is wrong with them in one snapshot, or nothing. That must hold the transfer, if one is given. Throws
// RolledBack if no snapshot can be had.
inline std::string fault_of_totals(Manager& manager, const std::optional<Transfer>& acknowledged) {
  Transaction snapshot = manager.begin({.isolation = Isolation::snapshot});
  std::map<std::int64_t, std::map<Engine, std::pair<std::int64_t, std::int64_t>>> by_route;
  for (const Engine engine : all_engines) {
    const std::string name = to_string(engine);
    const auto number = [&](const std::string& sql) {
      return snapshot.execute(name, sql).rows.at(0).at(0).as<std::int64_t>();
    };
    if (number("SELECT SUM(balance) FROM accounts") != Bank::accounts * Bank::opening_balance)
      return name + " has a wrong sum of balances";
    if (acknowledged &&
        std::ranges::count(acknowledged->engines, engine) !=
            number("SELECT COUNT(*) FROM transfers WHERE id = " + std::to_string(acknowledged->id)))
      return name + " is wrong about the acknowledged transfer " + std::to_string(acknowledged->id);
    const Result totals = snapshot.execute(name, "SELECT id % " + std::to_string(Transfer::routes) +
                                                     ", COUNT(*), SUM(id) FROM transfers GROUP BY 1");
    for (const Row& row : totals.rows)
      by_route[row[0].as<std::int64_t>()][engine] = {row[1].as<std::int64_t>(), row[2].as<std::int64_t>()};
  }
  for (auto& [route, totals] : by_route) {
    const std::vector<Engine> engines = Transfer::engines_on(route);
    for (const Engine engine : engines) {
      if (totals[engine] == totals[engines.front()]) continue;
      return to_string(engine) + " has " + std::to_string(totals[engine].first) + " transfers of route " +
             std::to_string(route) + ", which are not the " + std::to_string(totals[engines.front()].first) +
             " of " + to_string(engines.front());
    }
  }
  return "";
}

}  // namespace flextx::test
