#pragma once

#include "base/check.hpp"
#include "tm/flex/program.hpp"
#include "tm/flex/progress.hpp"

namespace flextx::tm::flex {

// The first of the timeouts that have begun to run for the step: its own, its groups' and the plan's.
std::optional<base::Moment> deadline_of(const Definition& definition, const PlanState& state, Node step);

// Why the plan will not take the signal. A sender and the plan's process both judge by this. To repeat the
// signal that a step has is no fault, and changes nothing.
base::Refusal judge(const Program& program, const PlanState& state, const Signal& signal);

}  // namespace flextx::tm::flex
