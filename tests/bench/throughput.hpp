#pragma once

#include <chrono>

namespace flextx::bench {

struct Effort {
  int rounds;
  std::chrono::duration<double> round_time;
};

// Prints the commit rate of each contender. False if flextx is slower than hand-written two-phase commit.
bool measure_throughput(const Effort& effort);

}  // namespace flextx::bench
