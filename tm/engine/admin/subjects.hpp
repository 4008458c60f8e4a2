// Finds the transaction or plan that an operator means. A name is an id, at least the first four characters
// of its short or long form, a key, or an XID as a database prints it. The XID of a plan's step names the
// plan.
//
// The functions throw BadInput for a name that fits nothing or several things, and std::runtime_error if what
// cannot be seen may be the reason.
#pragma once

#include "tm/engine/admin/overview.hpp"

namespace flextx::tm::admin {

struct Subject {
  TransactionId id;
  Caption caption;
  std::optional<codec::PlanSummary> finished_plan;
};

// For a command that acts, among what is unfinished. A whole long id is taken at its word. The only prefix
// that it takes is one of the short id, with at least seven characters.
Subject find_unfinished(Coordinator& coordinator, const std::string& name);
// For a command that looks. If nothing unfinished fits, it goes on to finished plans and operators' actions.
Subject find_any(Coordinator& coordinator, const Overview& overview, const std::string& name);

}  // namespace flextx::tm::admin
