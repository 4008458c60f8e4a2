// What a serializable transaction does besides the others. docs/isolation.md argues why it suffices. The
// functions throw std::runtime_error.
#pragma once

#include <atomic>

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Before its branch there starts. Throws with XA_RBPROTO if the resource cannot take part.
void admit_to_serializable(Coordinator& coordinator, const RmConnection& connection);

// After its branch has started. A restart takes their read locks from the prepared branches, and ends every
// connection. So a new connection waits until the serializable branches that were prepared there have ended.
void await_prepared_branches(Coordinator& coordinator, RmConnection& connection,
                             const std::atomic<bool>& is_cancelled);

// After its work. Null if the branch needs none.
Helpers::Lease give_helper(Coordinator& coordinator, RmConnection& connection, const TransactionId& voter);

}  // namespace flextx::tm
