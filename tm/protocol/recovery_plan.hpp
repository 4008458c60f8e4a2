// Recovery's judgement: given what the log and the resources hold, what is to be done. Pure.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "tm/protocol/branch.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm {

enum class TransactionStatus {
  committed,
  aborted,   // it has no commit decision, and can never get one
  prepared,  // as a subordinate, and waits for its superior
  live,      // a process, or a plan, may still decide it
  unknown,   // only another process or another log can tell
};

// What a recovery pass has seen. The order in which it looked is what makes the plan safe.
struct RecoveryInput {
  Uuid manager{};
  Uuid log{};

  // First: the commit decisions that no thread is delivering. Their branches were prepared before the scans,
  // so one that a scan does not list has been finished.
  std::map<TransactionId, CommitRecord> decisions;

  // Second: for each configured resource what it lists, or nothing if the scan failed.
  std::map<std::string, std::optional<std::vector<xa::Xid>>> scans;

  // Third, for a listed branch without such a record. Only an operator's decision can make it committed.
  std::function<TransactionStatus(const TransactionId&)> status;
  // False for an incarnation that may have logged decisions elsewhere, in a copy of this log or in its
  // original.
  std::function<bool(const Uuid& incarnation)> has_all_decisions_of;

  // Other services list nothing. They are told a commit until they acknowledge it, and ask about the rest.
  std::set<std::string> peers;
};

struct RecoveryPlan {
  struct Task {
    TransactionId transaction;
    Decision decision;
    CommitRecord::Participant participant;
    Branch::State state;  // lost if it has a script; else in_doubt if it is listed, or told

    bool is_listed() const { return state == Branch::State::maybe_prepared; }
  };

  enum class Obstacle { unknown_log, unknown_resource };

  // Never guessed at.
  struct Unresolvable {
    TransactionId transaction;
    std::string resource;
    Obstacle obstacle;

    bool operator==(const Unresolvable&) const = default;
  };

  std::vector<Task> tasks;  // replays come last, each incarnation's in the order of its commits
  std::vector<Unresolvable> unresolvable;
};

RecoveryPlan plan_recovery(const RecoveryInput& input);

}  // namespace flextx::tm
