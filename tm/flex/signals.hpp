#pragma once

#include "base/check.hpp"
#include "tm/flex/program.hpp"
#include "tm/flex/progress.hpp"

namespace flextx::tm::flex {

// Why the plan will not take the signal. A sender and the plan's process both judge by this. To repeat the
// signal that a step has is no fault, and changes nothing.
base::Refusal judge(const Program& program, const PlanState& state, const Signal& signal);

}  // namespace flextx::tm::flex
