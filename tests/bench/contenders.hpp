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

// flextx comes first, and what it is measured against second.
std::vector<Contender> contenders();

}  // namespace flextx::bench
