// From the options of the two APIs to those of a transaction, and the idempotency keys that they may name.
#pragma once

#include <flextx/core.hpp>

#include "tm/runtime/transaction.hpp"

namespace flextx::api {

using Connections = std::vector<std::shared_ptr<tm::RmConnection>>;

// These throw Error for a bad option. The key is checked, but not looked up.
base::Duration check_timeout(base::Duration timeout);
tm::Transaction::Options check_options(tm::Coordinator& coordinator, const TransactionOptions& options);
// With no names, to every resource that can have a snapshot. Throws Error or xa::Failure.
Connections borrow_for_snapshot(tm::Coordinator& coordinator, const std::vector<std::string>& names);
// Throws AlreadyCommitted, or StatementError if the key cannot be looked up.
tm::KeyState look_up_unused(tm::Coordinator& coordinator, std::string_view key);
void refuse_if_committed(const tm::KeyState& state, std::string_view key);
// Throws Error for a bad key, or OutcomeUnknown.
bool has_committed(tm::Coordinator& coordinator, std::string_view key);
// For an attempt that has rolled back, and whose connections are free. Throws AlreadyCommitted if another one
// is known to have committed.
void require_unused(tm::Coordinator& coordinator, std::string_view key);

}  // namespace flextx::api
