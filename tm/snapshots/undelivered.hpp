#pragma once

#include <span>

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// The branches in some resources that are to commit, or may be, and have not yet. A snapshot has to wait for
// them. Any other prepared branch has no decision, and so is invisible in every resource. Methods throw
// std::runtime_error.
class Undelivered {
 public:
  // Connects.
  Undelivered(Coordinator& coordinator, std::span<Resource* const> resources, bool with_all_prepared_steps);

  // Reads the log, and scans the resources. Throws with XAER_INVAL if a branch belongs to another log.
  void look();
  // The same, but only for the transactions that are undelivered now.
  void look_again_at_same();
  // Scans the resources where there are any.
  void check_progress();

  bool is_empty() const;
  // Says what one of them is waiting for.
  std::string describe() const;
  const StoredPlans& plans() const { return plans_; }

  // Throws unless the branches that seemed to have committed really have. That can take a while, and its
  // answer holds for as long as the servers have not restarted.
  void require_confirmed();

 private:
  enum class Reason { decided, to_be_replayed, awaits_superior, of_a_plan };

  struct Place {
    std::shared_ptr<RmConnection> connection;
    std::map<TransactionId, Reason> branches;
    std::set<std::string> prepare_tokens;  // of all that the log names
  };

  void read_log();
  void sift(Place& place);

  Coordinator& coordinator_;
  const bool with_all_prepared_steps_;
  std::map<std::string, Place> places_;
  StoredPlans plans_;
};

}  // namespace flextx::tm
