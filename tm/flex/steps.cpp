// The scheduler's view of one step: given all that is known, what is to be done about it next.
#include <algorithm>

#include "tm/flex/scheduler.hpp"
#include "tm/flex/uses.hpp"

namespace flextx::tm::flex {
namespace {

using namespace std::chrono_literals;

// A step that crashes its process would otherwise do so at every restart.
constexpr std::uint32_t most_interruptions = 20;
constexpr base::Duration predicate_interval = 1s;

}  // namespace

bool Scheduler::is_wanted(Node step) const {
  const Standing& standing = state_.steps[step].standing;
  if (is_decided()) return standing.state == StepState::succeeded && !standing.dropped;
  return !marking_->is_doomed(step);
}

bool Scheduler::is_unfinished(Node step) const {
  const Effect effect = state_.steps[step].effect;
  return effect == Effect::attempt || effect == Effect::held ||
         (effect == Effect::applied && !is_wanted(step));
}

bool Scheduler::is_exhausted(Node step) const {
  const StepDefinition& written = program_->written(step);
  if (written.retries_forever()) return false;
  return activities_[step].is_refused || std::cmp_greater(state_.steps[step].failures, written.retry.times);
}

void Scheduler::recount(Node step) {
  Activity& activity = activities_[step];
  const bool unfinished = is_unfinished(step);
  unfinished_ = unfinished_ + (unfinished ? 1 : 0) - (std::exchange(activity.unfinished, unfinished) ? 1 : 0);
  if (!unfinished) std::ranges::copy(std::exchange(activity.blocked, {}), std::back_inserter(to_review_));
}

void Scheduler::review(Node step) {
  if (program_->tree.is_group(step)) return review_group(step);
  const Activity& activity = activities_[step];
  if (activity.task == Task::work || activity.has_worked) {
    review_attempt(step);
  } else if (!activity.task) {
    review_idle(step);
  }
  recount(step);
}

bool Scheduler::has_timed_out(Node step) {
  const base::Duration timeout = program_->written(step).timeout;
  if (timeout.count() == 0) return false;
  const base::Moment deadline = state_.steps[step].since + timeout;
  if (now_ < deadline) wake_at(deadline, step);
  return now_ >= deadline;
}

void Scheduler::review_group(Node group) {
  if (is_decided() || may_have_committed_) return;
  if (marking_->may_begin(group) && is_admitted(group)) return marking_->begin(group);
  if (marking_->state(group) != StepState::executing || !has_timed_out(group)) return;
  change(group).error =
      "it timed out after " + std::to_string(program_->written(group).timeout.count()) + " ms";
  marking_->give_up(group);
}

void Scheduler::review_attempt(Node step) {
  Activity& activity = activities_[step];
  const bool was_cancelled = activity.cancelled;
  activity.cancelled = was_cancelled || !is_wanted(step) || has_timed_out(step);
  if (!activity.has_worked) {
    if (activity.cancelled && !was_cancelled) agenda_.actions.push_back({Task::cancel, step});
  } else if (activity.cancelled || marking_->may_succeed(step)) {
    activity.has_worked = false;
    start(activity.cancelled ? Task::discard : Task::conclude, step);
  }
}

void Scheduler::review_idle(Node step) {
  Activity& activity = activities_[step];
  const Progress& progress = state_.steps[step];
  const bool running = is_wanted(step) && progress.standing.state == StepState::executing;
  if (std::exchange(activity.needs_consulting, false) && running) return start(Task::consult, step);
  if (std::exchange(activity.needs_verifying, false) && is_wanted(step)) return start(Task::verify, step);
  if (running && is_exhausted(step) && marking_->may_fail(step)) return marking_->give_up(step);

  const bool pauses = progress.retry_failures > 0 || (running && !is_exhausted(step));
  if (pauses && now_ < progress.due) return wake_at(progress.due, step);
  if (progress.effect == Effect::attempt) return start(Task::inquire, step);
  if (is_decided() || !is_wanted(step)) return finish(step);
  if (running ? is_exhausted(step) : !marking_->may_begin(step) || !is_admitted(step)) return;
  running && program_->is_signal(step) ? review_wait(step) : begin_attempt(step);
}

void Scheduler::review_wait(Node step) {
  const std::optional<Signal>& signal = state_.steps[step].signal;
  if (!marking_->is_pending(step)) return;
  if (!signal) return has_timed_out(step) ? start(Task::expire, step) : void();
  if (signal->kind == Signal::Kind::given && !marking_->may_succeed(step)) return;
  change(step).results = signal->values;
  if (signal->kind == Signal::Kind::given) return marking_->succeed(step);
  const std::string waited = std::to_string(program_->written(step).timeout.count());
  count_failure(step, "the signal '" + signal->name + "' " +
                          (signal->kind == Signal::Kind::rejected ? "was rejected"
                                                                  : "timed out after " + waited + " ms"));
  to_review_.push_back(step);
}

// Whether the step's `when` lets it begin now. If that never will, the step is skipped.
bool Scheduler::is_admitted(Node step) {
  const std::optional<Expression>& when = program_->steps[step].when;
  if (!when) return true;
  std::string reason = "its condition does not hold: " + program_->written(step).when;
  try {
    if (predicate_holds(*program_, state_, step, now_)) return true;
    if (state_.steps[step].since == base::Moment()) change(step).since = now_;
    const base::Moment deadline = state_.steps[step].since + program_->written(step).wait;
    if (now_ < deadline && depends_on_clock(*when)) {
      wake_at(std::min(deadline, now_ + predicate_interval), step);
      return false;
    }
  } catch (const BadExpression& error) {
    reason = "its condition cannot be worked out: " + std::string(error.what());
  }
  change(step).error = std::move(reason);
  change(step).standing.declined = true;
  marking_->give_up(step);
  return false;
}

void Scheduler::begin_attempt(Node step) {
  Progress& progress = change(step);
  if (progress.attempts >= progress.failures + most_interruptions &&
      !program_->written(step).retries_forever()) {
    progress.error = "its process ended during " + std::to_string(most_interruptions) + " of its attempts";
    return marking_->give_up(step);
  }
  ++progress.attempts;
  progress.since = now_;
  marking_->begin(step);
  if (program_->is_signal(step)) return;
  progress.effect = Effect::attempt;
  progress.results.clear();  // this attempt may get further than the one that left them
  start(Task::work, step);
  has_timed_out(step);
}

void Scheduler::finish(Node step) {
  if (!is_unfinished(step)) return;
  const Progress& progress = state_.steps[step];
  if (progress.effect != Effect::held) return void(to_compensate_.insert(step));
  for (const Node earlier : program_->steps[step].commits_after) {
    const Progress& other = state_.steps[earlier];
    const bool is_only_unconfirmed = other.retry_failures > 0 && other.error.empty();
    if (is_wanted(step) && is_wanted(earlier) && other.effect == Effect::held && !is_only_unconfirmed)
      return activities_[earlier].blocked.push_back(step);
  }
  if (progress.retry_failures == 0) releasing_.insert(step);
  start(is_wanted(step) ? Task::commit : Task::roll_back, step);
}

// A compensation may need the locks of the prepared steps, so it waits for the first try at each of those.
void Scheduler::start_compensations() {
  if (!releasing_.empty()) return;
  const auto needs_undo = [&](Node other) { return is_unfinished(other) && !is_wanted(other); };
  for (const Node step : std::exchange(to_compensate_, {})) {
    const std::optional<Node> obstacle = undo_order_.obstacle(*program_, step, needs_undo);
    obstacle ? activities_[*obstacle].blocked.push_back(step) : start(Task::compensate, step);
  }
}

}  // namespace flextx::tm::flex
