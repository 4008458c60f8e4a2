#pragma once

#include <cstdint>

namespace flextx::bench {

// Times the recovery of 1,000 and of 10,000 unfinished transactions. False if the cost of each more than
// doubles.
bool measure_recovery();

// Prints memory, descriptors and log size over many commits. False if one of them grows.
bool measure_endurance(std::int64_t commits);

// The memory for ten million rows and for a large blob. False if rows add up, or a blob is copied thrice.
bool measure_memory();

// The time to free a dead program's locks, and to end a deadlock.
bool measure_operations();

}  // namespace flextx::bench
