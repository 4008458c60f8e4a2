// Tells a branch in doubt how its transaction has ended.
#pragma once

#include <functional>

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

enum class Standing {
  commit,
  abort,      // or else it committed, and the branch is known to have finished
  pending,    // ask again later
  elsewhere,  // only another process can tell
};

// A commit counts only for a branch that the decision names. Any other was not part of it: a duplicate call,
// perhaps, whose reply never arrived. Throws std::runtime_error.
Standing inquire(Coordinator& coordinator, const Uuid& log, const TransactionId& id,
                 const std::function<bool(const CommitRecord::Participant&)>& is_the_branch);

}  // namespace flextx::tm
