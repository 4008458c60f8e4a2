// From the options of the two APIs to those of a transaction, and the idempotency keys that they may name.
#pragma once

#include <flextx/core.hpp>

#include "tm/runtime/transaction.hpp"

namespace flextx::api {

// Throws Error for a bad option, AlreadyCommitted, or StatementError if the key cannot be looked up.
tm::Transaction::Options check_options(tm::Coordinator& coordinator, const TransactionOptions& options);
// Throws Error for a bad key, or OutcomeUnknown.
bool has_committed(tm::Coordinator& coordinator, std::string_view key);
// For an attempt that has rolled back, and whose connections are free. Throws AlreadyCommitted if another one
// is known to have committed.
void require_unused(tm::Coordinator& coordinator, std::string_view key);

}  // namespace flextx::api
