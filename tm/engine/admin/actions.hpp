// What the commands that act by hand have in common.
#pragma once

#include "cli/commands.hpp"
#include "tm/engine/admin/overview.hpp"
#include "tm/log/operator_actions.hpp"

namespace flextx::cli {

// By this user, now.
tm::OperatorAction new_action(const tm::TransactionId& subject, tm::OperatorAction::Kind kind);
// "root@db1 rolled it back, by force"
std::string describe(const tm::OperatorAction& action);
// For the commands that add to the history. Never throws.
void tidy_history(tm::DecisionLog& log);

// Throws BadInput if there is no such thing, or std::runtime_error if that cannot be told.
std::vector<const Item*> require_unfinished(const Overview& overview, const tm::TransactionId& id);

}  // namespace flextx::cli
