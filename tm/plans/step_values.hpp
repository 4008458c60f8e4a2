// The values that go into a step's work, and those that are kept of it.
#pragma once

#include "tm/flex/program.hpp"
#include "tm/plans/attempt.hpp"

namespace flextx::tm {

// For the step's `run` or `compensate`, as the program has it. Code needs Scope::find_result besides.
Scope plain_scope(const flex::Program& program, const flex::PlanState& state, flex::Node step,
                  const flex::StepBody& work);

// `columns` are those that the plan uses. It throws MayHaveHappened if one is missing or a limit is exceeded,
// since it is better to fail now than to commit and leave a compensation that can never run.
Parameters results_to_keep(Yield yield, const std::set<std::string>& columns);
// Empty unless the plan takes the first of several rows for all of them.
std::string warn_of_rows(const flex::Program& program, flex::Node step, const Yield& yield);

// Whether a compensation cannot be sent without the replies that its step never got.
bool lacks_replies(const flex::Program& program, const flex::Progress& progress, flex::Node step);
// Gets those replies, and gives the compensation a row for each request that has been carried out.
void complete_scope(Attempt& attempt, const flex::Program& program, flex::PlanState state, flex::Node step,
                    Scope& scope);

}  // namespace flextx::tm
