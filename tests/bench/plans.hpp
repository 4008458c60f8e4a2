#pragma once

#include "tests/bench/throughput.hpp"

namespace flextx::bench {

// False if a two-step saga has less than 0.50 of the rate of two plain commits at 16 clients, with either
// kind of log.
bool measure_saga(const Effort& effort);

// The cost of scheduling, the threads of waiting plans, and the gain from committing a contended row early.
// False if one of them is not as docs/testing.md says.
bool measure_plans();

}  // namespace flextx::bench
