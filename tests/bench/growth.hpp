#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "tests/support/process.hpp"

namespace flextx::bench {

// Of a whole process, from its start to its end.
struct Usage {
  double elapsed;    // in seconds
  double processor;  // likewise
  double megabytes;  // resident, at the peak
};

// Waits for a process that has just been started. Throws if it exits with another status.
Usage usage_of(test::Process&& process, int expected_status = 0);
void print_growth_heading();
// Prints a row. False if ten times the work takes more than 15 times the processor time or the memory.
bool judge_growth(const std::string& what, const Usage& few, const Usage& many);

// Judges the growth with steps, plans and keys, in all rows or in those that have one of `only` in their
// names.
bool measure_growth(const std::vector<std::string>& only);

// Judges the growth from 1,000 to 10,000 transactions in doubt. False too if they take 20 times as long.
bool measure_recovery();

// Prints memory, descriptors and log size over many commits. False if one of them grows.
bool measure_endurance(std::int64_t commits);

// The memory for ten million rows and for a large blob. False if rows add up, or a blob is copied thrice.
bool measure_memory();

// The time to free a dead program's locks, what idle programs cost a table log, and measure_deadlocks().
bool measure_operations();

}  // namespace flextx::bench
