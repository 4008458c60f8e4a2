#pragma once

#include <span>
#include <vector>

#include "tm/runtime/transaction.hpp"

namespace flextx::tm {

// A transaction whose statements are all known before it begins.
struct Batch {
  struct Statement {
    std::string resource;
    std::string sql;
    Parameters parameters;
    std::optional<std::int64_t> expected_rows;
  };

  std::span<const Statement> statements;
  std::vector<Resource*> resources;  // all of them SQL databases, in the order of their first use
  Transaction::Options options;
  base::Duration timeout{};        // zero for none
  bool has_failed_before = false;  // in a group
};

// How a transaction of one or more batches has ended.
struct BatchRun {
  // A statement that has failed, or has not had the expected number of rows.
  struct Fault {
    std::size_t batch;
    std::size_t statement;
    xa::Code code;
    bool ends_flight;  // so nothing is known of the statements after it
  };

  TransactionId id;
  Transaction::Result ending;
  bool is_retryable = false;
  bool has_timed_out = false;
  std::vector<std::vector<Result>> results;  // by batch and statement, if it has committed
  std::vector<Fault> faults;                 // the first is the reason for its rollback
};

// In turn, the databases are visited in the order in which the batches name them. If they are visited
// together, the second may hold locks while the first waits, so that needs a short statement_timeout against
// deadlocks.
enum class Visits { in_turn, together };

bool can_visit_together(std::span<const Batch* const> batches);

// Runs the batches one after another, as one transaction, and commits it unless there is a fault. Each
// database gets one flight.
BatchRun run_batches(Coordinator& coordinator, std::span<const Batch* const> batches,
                     Transaction::Options options, base::Duration timeout, Visits visits = Visits::in_turn);

}  // namespace flextx::tm
