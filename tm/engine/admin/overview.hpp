// All that is unfinished under one configuration. Looking changes no data, and disturbs no process.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "tm/plans/codec.hpp"
#include "tm/plans/report.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm::admin {

// docs/runbook.md says what each means.
enum class Kind {
  running,
  committing,
  aborting,
  promised,
  unknown_log,
  unknown_resource,
  heuristic,
  unconfirmed,
  running_plan,
  waiting_plan,
  stuck_plan,
  unreachable,
  log_failure,
};

inline constexpr int kinds = static_cast<int>(Kind::log_failure) + 1;
const char* to_string(Kind kind);
inline bool needs_attention(Kind kind) {
  return kind != Kind::running && kind != Kind::running_plan && kind != Kind::unconfirmed;
}

struct Item {
  struct Branch {
    enum class State { prepared, finished, unconfirmed, logical, unreachable, remote, unknown, heuristic };

    std::string name;
    State state;
    std::optional<xa::Xid> listed;   // as its resource lists it
    std::optional<Outcome> outcome;  // if it has ended, and it is known how

    const char* state_text() const;
  };

  Kind kind;
  std::optional<TransactionId> id;  // none for a resource or the log
  std::string reason;
  std::vector<Branch> branches;
  std::optional<CommitRecord> record;
  std::optional<Decision> forced;  // by an operator; it overrides the commit record
  std::optional<codec::StoredPlan> plan;
  std::vector<Branch> others;  // of a heuristic one's transaction
  bool has_owner = false;      // a live process has it
  bool is_from_copy = false;   // its incarnation's file was copied or moved to this log

  // What it is, and whose. Each is empty if it is not known.
  std::string label;  // of a transaction, or a plan's name
  std::string key;
  std::string origin;  // "checkout (process 4711) on web-3"

  std::string id_text() const { return id ? to_text(*id) : ""; }
  std::string short_id_text() const { return id ? to_short_text(*id) : ""; }
  Caption caption() const { return {label, key, origin}; }
  // Since it began.
  base::Duration age(base::Moment now) const;
  bool is_committed() const { return forced ? forced == Decision::commit : record && !record->superior; }
  bool is_in_doubt() const { return kind <= Kind::unknown_resource; }
  // What `flextx recover` would do with it, in the word that --dry-run prints. Null for nothing.
  const char* recovery_action() const;
  bool needs_attention() const { return admin::needs_attention(kind); }
};

struct Overview {
  base::Moment now;
  std::vector<Item> items;                                              // the oldest first
  std::vector<std::pair<TransactionId, TransactionId>> prepared_steps;  // a step's transaction, and its plan
  bool knows_incarnations = false;                                      // else no item has an owner
  std::vector<std::pair<TransactionId, Kind>> left_out;                 // the plans beyond a PlanLimit

  bool has(Kind kind) const;
  std::size_t count_left_out(bool needing_attention) const;
  std::vector<const Item*> about(const TransactionId& id) const;
};

inline constexpr base::Duration young_age = std::chrono::seconds(2);

// The item of a plan takes kilobytes, and a log may hold very many.
struct PlanLimit {
  std::size_t oldest = SIZE_MAX;  // of those that need attention, and as many of the others
  std::optional<TransactionId> besides;
};

// Leaves out the transactions of live processes that are younger than that. Never throws.
Overview look(Coordinator& coordinator, base::Duration least_age = young_age, const PlanLimit& limit = {});

}  // namespace flextx::tm::admin
