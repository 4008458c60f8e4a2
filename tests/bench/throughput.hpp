#pragma once

#include "tests/bench/race.hpp"

namespace flextx::bench {

struct Field {
  std::vector<int> clients;
  bool has_bitronix;
  std::vector<std::string> only;  // if any, the contenders whose names hold one of these, and no targets
  std::string chart;              // the file to draw in, if any

  bool includes(const std::string& name) const;
};

// These return whether their targets are met.

// Every way to make the transfer.
bool measure_throughput(const Effort& effort, const Field& field);
// Batches on one row, with failures, and over slow links.
bool measure_batches(const Effort& effort);
// Ten statements in the manner of TPC-C's new order. It has no target.
bool measure_new_order(const Effort& effort);
// Serializable transfers, and snapshots beside transfers.
bool measure_isolation(const Effort& effort);
// The same workloads with today's code and with release 1.0.
bool measure_against_release(const Effort& effort, const Field& field);
// A transaction that writes to one of three resources, against that database's own commit.
bool measure_lone_writer(const Effort& effort);
// Transfers behind PgBouncer in transaction mode, against those on a direct link.
bool measure_pooler(const Effort& effort);
// With resources that do nothing.
bool measure_coordinator();
// The time of a commit over slow links, by the number of participants.
bool measure_latency();

// A branch in another service beside a local one.
bool measure_services(const Effort& effort);

}  // namespace flextx::bench
