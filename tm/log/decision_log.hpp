#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tm/log/plan_store.hpp"
#include "tm/protocol/branch.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm {

// A branch that ended against its transaction's verdict, or may have. Kept until an operator forgets it.
struct Heuristic {
  TransactionId transaction;
  std::string resource;
  Outcome outcome = Outcome::hazard;
  std::string detail;

  bool operator==(const Heuristic&) const = default;
};

struct Forced {
  Durability durability;
  std::string error;
};

// Where a manager's runs keep their commit decisions. Thread-safe. Methods throw std::runtime_error unless
// they say otherwise.
class DecisionLog {
 public:
  virtual ~DecisionLog() = default;

  // Random, and made with the log, so that a replaced log is not mistaken for one without decisions.
  virtual Uuid id() const = 0;
  virtual Uuid run() const = 0;

  // Shows this run to be alive. It must come before the run's first prepare, or others would abort its
  // branches.
  virtual void begin_run() = 0;
  // Never throws. Concurrent calls share a sync. After one has given `unknown`, none writes again.
  virtual Forced force(const Decision& decision) = 0;
  // Throws if others may have taken this run for dead, and so may roll back what it prepares. force() sees to
  // that by itself.
  virtual void require_sign_of_life() = 0;
  // Every branch of the decision is known to be finished. Does no I/O; losing this in a crash is harmless.
  virtual void drop(std::uint64_t sequence) = 0;
  // Writes out the drops that no force() has carried. Never throws.
  virtual void flush() = 0;

  // The other runs that have ended and left something behind. Any number of recoverers may work on them at
  // once.
  virtual std::vector<Uuid> dead_runs() = 0;
  // What a dead run left undelivered. Throws if its records are damaged.
  virtual std::vector<Decision> read(const Uuid& run) = 0;
  // A run can die between writing a decision and syncing it. Recovery must call this before it reads.
  virtual void make_durable(const Uuid& run) = 0;
  // Reduces a dead run to these decisions. With none, the run is retired.
  virtual void retain(const Uuid& run, const std::vector<Decision>& decisions) = 0;
  // Whether the run used this very log. If it used a copy, or the original, its decisions may be only there.
  virtual bool is_native(const Uuid& run) const = 0;
  // Whether the run has ended and all its decisions have been delivered.
  virtual bool is_retired(const Uuid& run) = 0;

  // Durable on return. A second record of the same branch replaces the first.
  virtual void record(const Heuristic& heuristic) = 0;
  virtual std::vector<Heuristic> heuristics() = 0;
  virtual void forget(const Heuristic& heuristic) = 0;

  virtual PlanStore& plans() = 0;
};

}  // namespace flextx::tm
