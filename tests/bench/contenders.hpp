// Ways to make one transfer: an UPDATE on PostgreSQL and one on MariaDB, both durable.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "tests/support/bank.hpp"

namespace flextx::bench {

using Transfer = std::function<void()>;

struct Contender {
  std::string name;
  // Called on a client's thread. Each client has an account of its own.
  std::function<Transfer(test::Bank& bank, int account)> connect;
};

Transfer through_tx(test::Bank& bank, int account);
// What a careful programmer writes first: each step in turn, and a synced log line before phase two.
Transfer by_hand(test::Bank& bank, int account);
Transfer not_atomic(test::Bank& bank, int account);

}  // namespace flextx::bench
