// A plan's state in the words of the public API.
#pragma once

#include "tm/flex/progress.hpp"
#include "tm/protocol/caption.hpp"

namespace flextx::tm {

StepReport report_step(const std::string& name, const flex::Progress& progress);
// Without `finished` and the steps that need attention, which depend on the time.
PlanReport report_plan(const TransactionId& id, const flex::Definition& definition,
                       const flex::PlanState& state);
// Whether a plan that is decided has yet to commit, roll back or compensate the step.
bool is_unfinished(const flex::Progress& step);
// Whether something other than a proof has been failing for it for that long.
bool is_stuck(const flex::Progress& progress, base::Moment now, base::Duration patience);
// For a step with failed retries.
std::string describe_retry_failure(const TransactionId& id, const flex::Definition& definition,
                                   const flex::PlanState& state, flex::Node step, Caption caption = {});
// The same for a place that names the plan already.
std::string describe_retry_failure(const flex::Definition& definition, const flex::PlanState& state,
                                   flex::Node step);

// "plan trip (<id>, key 'order 17', from shop (process 4711) on web-3)"
std::string introduce_plan(const TransactionId& id, Caption caption);
// "amount=5, city='Oslo'", with long values cut short.
std::string describe_parameters(const Parameters& parameters);

}  // namespace flextx::tm
