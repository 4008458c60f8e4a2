#include <flextx/core.hpp>

#include "base/text.hpp"
#include "tm/plans/changes.hpp"
#include "tm/plans/execution.hpp"
#include "tx_api/plans/states.hpp"

namespace flextx {

PlanRun::State& PlanRun::state() const {
  if (state_->birthplace.inherited()) throw Error("the plan belongs to the parent process");
  return *state_;
}

PlanReport PlanRun::report() const try {
  return state().execution->report();
} catch (const tm::PlanRefused& error) {
  throw PlanError(error.what());
}

PlanReport PlanRun::wait() const {
  state().execution->wait();
  PlanReport last = report();
  if (last.outcome != PlanOutcome::undecided) return last;
  const std::string cause =
      last.attention.empty() ? "its manager was closed" : base::join(last.attention, "; ");
  throw OutcomeUnknown("plan " + last.id +
                       " is undecided, and stays in the log until it can go on: " + cause);
}

bool PlanRun::wait_for(std::chrono::milliseconds patience) const {
  return state().execution->wait(
      base::deadline_in(std::min(patience, tm::flex::Definition::longest_duration)));
}

void PlanRun::set_vital(std::string_view step, bool is_vital) {
  state().execution->amend(tm::set_vital(step, is_vital));
}
void PlanRun::set_retry(std::string_view step, Retry settings) {
  state().execution->amend(tm::set_retry(step, settings));
}
void PlanRun::set_accept(std::string steps) { state().execution->amend(tm::set_accept(std::move(steps))); }
void PlanRun::add_contingent(const Step& step) { state().execution->amend(tm::add_contingent(*step.state_)); }
void PlanRun::remove_contingent(std::string_view step) {
  state().execution->amend(tm::remove_contingent(step));
}
void PlanRun::abort(const std::string& reason) { state().execution->abort(reason); }

}  // namespace flextx
