// Finishes what dead incarnations, and this incarnation's own failures, have left in doubt.
#pragma once

#include <string>
#include <vector>

#include "tm/recovery/status_oracle.hpp"

namespace flextx::tm {

struct RecoveryReport {
  enum class Kind {
    unconfirmed,  // committed, and the decision is kept until the database proves it; needs no attention
    undelivered,  // a branch did not take its decision
    promised,     // a subordinate waits for its superior's decision
    unreachable,  // a resource could not be scanned
    unknown_log,
    unknown_resource,
    log_failure,
    heuristic,
    waiting_plan,  // this process lacks its code or a resource, or has not waited for it
    stuck_plan,    // a step cannot be finished or compensated
  };

  struct Item {
    Kind kind;
    std::string transaction;  // empty if the item is about no single one
    std::string resource;     // likewise
    std::string message;
  };

  std::size_t committed = 0;  // branches
  std::size_t rolled_back = 0;
  std::vector<Item> left;
  // Something changed, so a pass right after this one may find more to do.
  bool made_progress = false;

  bool has(Kind kind) const;
  bool needs_attention() const;
};

const char* to_string(RecoveryReport::Kind kind);

// The peers that have just failed to answer, and how. They are not asked again in the same round.
using UnreachablePeers = std::map<std::string, std::string>;

// What a recovery pass has to ask of plans and of other services.
class RecoverySource {
 public:
  virtual ~RecoverySource() = default;

  // The transactions whose prepared branches a plan will finish itself. Throws std::runtime_error.
  virtual std::set<TransactionId> prepared_steps() = 0;
  // What the superior has decided. If that is unknown, the text says why.
  virtual std::pair<Decision, std::string> ask_superior(const Superior& superior, const TransactionId& id,
                                                        UnreachablePeers& unreachable) = 0;
  // The branch that a commit record names on another service.
  virtual std::shared_ptr<CustomParticipant> remote_branch(const TransactionId& id,
                                                           const CommitRecord::Participant& logged) = 0;
};

// Reads the log, scans every resource, and tries each unfinished branch once. Calls must not overlap.
RecoveryReport recovery_pass(Coordinator& coordinator, RecoverySource& source,
                             CopiedLog copies = CopiedLog::distrust);

// Repeats passes while that helps, for up to the coordinator's delivery wait.
RecoveryReport recover(Coordinator& coordinator, RecoverySource& source,
                       CopiedLog copies = CopiedLog::distrust);

// Adds to the report the unfinished work of the same manager that is in another log than the configured one,
// as after a change of [log]. It finds any that is in a table log among the resources. With a table log, it
// also finds that of a log directory, by its prepared branches and markers.
//
// It follows a recovery pass.
void report_other_logs(Coordinator& coordinator, RecoveryReport& report);

// Throws std::runtime_error if there is such work, and it does not go away by itself.
void refuse_other_logs(Coordinator& coordinator, RecoverySource& source, RecoveryReport report);

}  // namespace flextx::tm
