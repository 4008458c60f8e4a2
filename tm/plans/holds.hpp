// Phase two for the prepared steps of a plan.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "tm/plans/attempt.hpp"

namespace flextx::tm {

struct Release {
  bool finished = false;
  std::string retry_failure;  // empty if it has committed and only the proof is missing
  std::string heuristic;      // a heuristic outcome
};

// Tries once, for all the branches together.
std::vector<Release> release(Coordinator& coordinator, std::span<const HeldBranch> branches,
                             Decision decision);

// False only if its resource says that the branch is not prepared.
bool may_be_prepared(Coordinator& coordinator, const std::string& resource, const TransactionId& transaction);

}  // namespace flextx::tm
