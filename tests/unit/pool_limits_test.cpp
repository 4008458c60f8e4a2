#include "tm/resources/pool_limits.hpp"

#include <algorithm>
#include <deque>
#include <numeric>
#include <random>

#include "tests/support/catch.hpp"

namespace flextx::tm {
namespace {

// Each borrower asks for some of the pools in an order of its own, and then gives them all back.
struct PoolClient {
  std::vector<std::size_t> wanted;
  std::size_t held = 0;
};

TEST_CASE("whatever order borrowers take bounded pools in, one of them can always go on") {
  for (unsigned seed = 0; seed < 2000; ++seed) {
    CAPTURE(seed);
    std::mt19937 random(seed);
    PoolLimits limits(base::system_clock());
    std::deque<PoolLimits::Pool> pools;
    for (auto count = 2 + (random() % 3); count > 0; --count) pools.push_back({1 + (random() % 3)});
    std::map<std::uint64_t, PoolClient> clients;
    for (std::uint64_t id = 1; id <= 12; ++id) {
      std::vector<std::size_t>& wanted = clients[id].wanted;
      wanted.resize(pools.size());
      std::iota(wanted.begin(), wanted.end(), 0);
      std::ranges::shuffle(wanted, random);
      wanted.resize(1 + (random() % pools.size()));
    }

    const auto advances = [&](std::uint64_t id) {
      auto& [wanted, held] = clients.at(id);
      if (held < wanted.size()) {
        if (limits.take(pools[wanted[held]], {id}, base::Duration::zero(), [] {}) == 0) return false;
        ++held;
        return true;
      }
      for (const std::size_t pool : wanted) limits.give_back(pools[pool], id);
      clients.erase(id);
      return true;
    };
    while (!clients.empty()) {
      std::vector<std::uint64_t> order;
      order.reserve(clients.size());
      for (const auto& [id, client] : clients) order.push_back(id);
      std::ranges::shuffle(order, random);
      if (!std::ranges::any_of(order, advances)) FAIL("nobody can go on");
      if (std::ranges::any_of(pools, [](const auto& pool) { return pool.taken > pool.size; }))
        FAIL("a pool is overdrawn");
    }
    REQUIRE(std::ranges::count(pools, 0U, &PoolLimits::Pool::taken) == std::ssize(pools));
  }
}

}  // namespace
}  // namespace flextx::tm
