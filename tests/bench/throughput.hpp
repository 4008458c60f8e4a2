#pragma once

#include <chrono>

#include "tests/bench/contenders.hpp"

namespace flextx::bench {

struct Effort {
  int rounds;
  std::chrono::duration<double> round_time;
};

// Prints the rate of each contender, and returns its ratio to that of the second.
std::vector<double> race(const std::vector<Contender>& all, int clients, const Effort& effort);

// False if flextx is slower than hand-written two-phase commit.
bool measure_throughput(const Effort& effort);

}  // namespace flextx::bench
