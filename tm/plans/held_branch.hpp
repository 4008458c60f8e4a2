#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "tm/flex/progress.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// A step's prepared branch.
struct HeldBranch {
  std::string resource;
  flex::PreparedBranch branch;
  // When this process took it over, or last tried to finish it. None if it is as this process prepared it.
  std::optional<base::Instant> in_doubt_since;
  std::shared_ptr<RmConnection> connection;  // if it cannot do without
  bool is_unconfirmed = false;               // it has committed, and only the proof is missing
};

// Phase two for the prepared steps of a plan.
struct Release {
  bool finished = false;
  std::string retry_failure;  // empty if it has committed and only the proof is missing
  std::string heuristic;      // a heuristic outcome
};

// Tries once, for all the branches together.
std::vector<Release> release(Coordinator& coordinator, std::span<const HeldBranch> branches,
                             Decision decision);

// For one that is in doubt. False only if its resource says that it is not prepared.
bool may_be_prepared(Coordinator& coordinator, const HeldBranch& held);

}  // namespace flextx::tm
