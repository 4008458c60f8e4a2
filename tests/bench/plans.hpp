#pragma once

#include "tests/bench/throughput.hpp"

namespace flextx::bench {

// False if a two-step saga has less than 0.50 of the rate of two plain commits at 16 clients, with either
// kind of log.
bool measure_saga(const Effort& effort);

// The cost of scheduling, the threads of waiting plans, and the gain from committing a contended row early.
// False if one of them is not as docs/testing.md says.
bool measure_plans();

// False if a transfer that submits a plan has less than 0.75 of the rate of one that does not.
bool measure_outbox(const Effort& effort, const Field& field);

struct WaitingPlans {
  int count;
  bool are_detached;
};

// False if a daemon with those plans takes 1 GB or is not idle, or a plan takes a second to go on.
bool measure_signals(const WaitingPlans& waiting, const Field& field);

}  // namespace flextx::bench
