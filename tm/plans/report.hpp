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
// Whether a step that retries for ever has failed so often that somebody should look.
bool keeps_failing(const flex::Definition& definition, const flex::PlanState& state, flex::Node step,
                   base::Moment now, base::Duration patience);
// Either of the two.
bool is_stuck(const flex::Definition& definition, const flex::PlanState& state, flex::Node step,
              base::Moment now, base::Duration patience);
// For a step with failed retries, or one that keeps failing.
std::string describe_retry_failure(const TransactionId& id, const flex::Definition& definition,
                                   const flex::PlanState& state, flex::Node step, Caption caption = {});
// The same for a place that names the plan already.
std::string describe_retry_failure(const flex::Definition& definition, const flex::PlanState& state,
                                   flex::Node step);

// Whether a transaction has submitted the plan, and the plan has yet to begin.
bool awaits_its_transaction(const flex::PlanState& state);
// Whether the plan waits for a signal, and has nothing else to do until that comes or its time runs out.
bool awaits_only_signals(const flex::Definition& definition, const flex::PlanState& state);
// "is at pay (the card was declined)", "waits for the signal 'approved' until 2027-01-05T09:30:00Z"
std::string describe_progress(const flex::Definition& definition, const flex::PlanState& state);
// Empty for a step that is not waiting for a signal, or that will wait for ever.
std::optional<base::Moment> end_of_wait(const flex::Definition& definition, const flex::PlanState& state,
                                        flex::Node step);
std::string to_rfc3339(base::Moment moment);

// "plan trip (<id>, key 'order 17', from shop (process 4711) on web-3)"
std::string introduce_plan(const TransactionId& id, Caption caption);
// "amount=5, city='Oslo'", with long values cut short.
std::string describe_parameters(const Parameters& parameters);

}  // namespace flextx::tm
