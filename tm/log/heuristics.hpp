// Keeps the records of heuristic outcomes true as branches end. Functions throw std::runtime_error.
#pragma once

#include <span>
#include <string>

#include "tm/log/operator_actions.hpp"

namespace flextx::tm {

using Fates = std::span<const CommitRecord::Finished>;

std::vector<Heuristic> heuristics_of(DecisionLog& log, const TransactionId& id);
// What happened, and what to do about it.
std::string describe(const Heuristic& heuristic);
// The same for a place that names the transaction already.
std::string describe_without_id(const Heuristic& heuristic);

// Whether an operator has dealt with this outcome already. Recovery meets it again for as long as the
// decision is in the log, or the resource remembers the branch.
bool is_forgotten(DecisionLog& log, const Heuristic& heuristic);

// For a decision that was forced against the log, or without the superior's. Gives each branch a record, or
// tells its outcome to one that lacked it. Does nothing once an operator has forgotten them.
void record_forced(DecisionLog& log, const OperatorAction& decision, Fates branches);
// The same for a branch that has just taken a forced decision, if that was such a one.
void complete_forced(DecisionLog& log, const OperatorAction& decision, const std::string& branch);

// Adds to the transaction's records how its other branches end, which the log loses with the decision.
void record_other_branches(DecisionLog& log, const TransactionId& id, Fates branches);

// The name under which a plan's step that cannot be undone is recorded. No branch can have it.
inline std::string branch_of_step(const std::string& step) { return "step." + step; }

}  // namespace flextx::tm
