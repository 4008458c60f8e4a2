#pragma once

#include <algorithm>
#include <thread>

#include "tests/bench/race.hpp"

namespace flextx::bench {

inline bool judge_worst(const std::string& what, const std::function<Seconds()>& trial) {
  using namespace std::chrono_literals;
  constexpr int trials = 10;
  Seconds worst{};
  for (int i = 0; i < trials; ++i) {
    std::this_thread::sleep_for(i * 77ms);  // so that it falls at another point between two looks
    worst = std::max(worst, trial());
  }
  return judge("seconds " + what + ", the worst of 10", worst.count(), "under 2", worst < 2s);
}

// The time to end a deadlock, and the commits that are left when callers keep running into one.
bool measure_deadlocks();

}  // namespace flextx::bench
