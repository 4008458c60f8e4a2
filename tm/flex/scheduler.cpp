#include "tm/flex/scheduler.hpp"

#include <algorithm>
#include <cmath>

#include "base/text.hpp"
#include "tm/flex/rows.hpp"

namespace flextx::tm::flex {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration longest_retry_pause = 24h;
constexpr base::Duration first_endless_pause = 100ms;
constexpr base::Duration longest_endless_pause = 1min;
constexpr base::Duration first_pause_after_failure = 5ms;
constexpr base::Duration longest_pause_after_failure = 10s;
constexpr std::uint8_t most_deadlocks = 10;
constexpr std::size_t most_causes_told = 5;

base::Duration grown(base::Duration first, double factor, std::uint32_t times, base::Duration most) {
  const double pause = static_cast<double>(first.count()) * std::pow(factor, std::min(times, 100U));
  return pause < static_cast<double>(most.count()) ? base::Duration(std::llround(pause))
                                                   : std::max(first, most);
}

// A step that retries for ever must neither spin nor sleep through the end of a long outage.
base::Duration pause_before_retry(const StepDefinition& step, std::uint32_t failures) {
  const Retry& retry = step.retry;
  if (!step.retries_forever()) return grown(retry.every, retry.backoff, failures, longest_retry_pause);
  return retry.every.count() > 0 ? grown(retry.every, retry.backoff, failures, longest_endless_pause)
                                 : grown(first_endless_pause, 2, failures, longest_endless_pause);
}

}  // namespace

std::optional<Node> UndoOrder::obstacle(const Program& program, Node step,
                                        const std::function<bool(Node)>& needs_undo) {
  struct Visit {
    std::size_t vertex;
    std::size_t followers_seen = 0;
  };
  is_clear_.resize(program.followers.size());
  std::vector<Visit> path{{Program::end_vertex(step)}};
  for (;;) {
    Visit& visit = path.back();
    const std::vector<std::size_t>& followers = program.followers[visit.vertex];
    if (visit.followers_seen == followers.size()) {
      if (path.size() == 1) return std::nullopt;
      is_clear_[visit.vertex] = true;
      path.pop_back();
    } else if (const std::size_t next = followers[visit.followers_seen++]; !is_clear_[next]) {
      if (program.is_step_vertex(next) && needs_undo(next / 2)) return next / 2;
      path.push_back({next});
    }
  }
}

Scheduler::Scheduler(std::shared_ptr<const Program> program, PlanState state, Options options)
    : program_(std::move(program)), state_(std::move(state)), options_(options) {
  restore_marking();
  may_have_committed_ = !is_decided();
  for (Node step = 0; step < program_->root(); ++step) {
    if (program_->tree.is_group(step)) continue;
    Progress& progress = state_.steps[step];
    const bool has_marker = !program_->steps[step].held && !program_->is_outside(step);
    may_have_committed_ &= has_marker && !marking_->is_doomed(step) &&
                           (progress.effect == Effect::attempt || progress.effect == Effect::applied);
    activities_[step].needs_verifying = progress.effect == Effect::held && !is_decided();
    progress.retry_failures = 0;
    if (progress.standing.state != StepState::executing || progress.effect == Effect::attempt)
      progress.due = {};
    if (progress.effect != Effect::attempt || has_marker) continue;
    // A prepare that the log never heard of is presumed to have aborted.
    progress.left_trace |= program_->is_outside(step) && program_->has_effect(step);
    if (!program_->written(step).for_each.empty()) progress.rows_sent = most_rows;
    progress.effect = progress.left_trace ? Effect::applied : Effect::none;
  }
}

void Scheduler::restore_marking() {
  state_.steps.resize(program_->root());
  activities_.resize(program_->root());
  std::vector<Standing> standings;
  standings.reserve(state_.steps.size());
  for (const Progress& progress : state_.steps) standings.push_back(progress.standing);
  marking_.emplace(*program_, standings);
  undo_order_.reset();
  // First, or a group could run out of time although its signal has come.
  for (const auto& [name, step] : program_->signals) to_review_.push_back(step);
  for (Node step = 0; step < program_->root(); ++step) to_review_.push_back(step);
}

Agenda Scheduler::advance() {
  if (!pending_abort_.empty() && !is_decided() && !may_have_committed_)
    abort(std::exchange(pending_abort_, {}));
  for (; !alarms_.empty() && alarms_.begin()->first <= now_; alarms_.erase(alarms_.begin()))
    to_review_.push_back(alarms_.begin()->second);
  do {
    for (follow_marking(); !to_review_.empty(); follow_marking()) {
      for (const Node step : std::exchange(to_review_, {})) review(step);
    }
  } while (!is_decided() && weigh());
  start_compensations();

  if (!alarms_.empty() && !is_over()) agenda_.alarm = alarms_.begin()->first;
  if (const base::Duration timeout = program_->definition.timeout; timeout.count() > 0 && !is_decided()) {
    const base::Moment deadline = state_.submitted + timeout;
    if (deadline > now_) agenda_.alarm = std::min(deadline, agenda_.alarm.value_or(deadline));
  }
  Nodes& changed = agenda_.changed_steps;
  std::ranges::sort(changed);
  changed.erase(std::unique(changed.begin(), changed.end()), changed.end());
  return std::exchange(agenda_, {});
}

// What the constraints have done to a step is logged like anything else, since it cannot be taken back.
void Scheduler::follow_marking() {
  for (const Node step : marking_->take_news()) {
    if (is_decided()) return;
    Standing standing = state_.steps[step].standing;
    standing.state = marking_->state(step);
    standing.dropped = standing.state == StepState::succeeded && marking_->is_doomed(step);
    if (standing != state_.steps[step].standing) {
      if (program_->tree.is_group(step)) change(step).since = now_;
      change(step).standing = standing;
      if (!is_wanted(step)) undo_order_.reset();
    }
    to_review_.push_back(step);
  }
}

// ----- The decision

// True if it has changed anything.
bool Scheduler::weigh() {
  if (may_have_committed_ && !unheard_.empty()) return false;
  const bool doomed = marking_->is_doomed(program_->root());
  const base::Duration timeout = program_->definition.timeout;
  const bool is_late = timeout.count() > 0 && now_ >= state_.submitted + timeout;
  if (doomed && (!options_.asks || is_late)) {
    decide(PlanOutcome::rolled_back, explain_doom(), {});
    return true;
  }
  if (asking_ || !unheard_.empty()) return false;
  if (const auto kept = marking_->selection()) {
    if (!doomed || std::ranges::count(*kept, true) == 0) {
      doomed ? decide(PlanOutcome::rolled_back, explain_doom(), {})
             : decide(PlanOutcome::committed, "", *kept);
      return true;
    }
    partial_results_ = *kept;
    asking_ = true;
    agenda_.actions.push_back({Task::ask});
    return false;
  }
  if (is_late) run_out_of_time();
  return is_late;
}

// What has succeeded by now may well be acceptable.
void Scheduler::run_out_of_time() {
  timed_out_ = true;
  for (const StepState state : {StepState::not_started, StepState::executing}) {
    for (Node step = 0; step < program_->root(); ++step) {
      if (program_->tree.is_group(step) || !marking_->is_pending(step) || marking_->state(step) != state)
        continue;
      change(step).standing.declined = state == StepState::not_started;
      marking_->give_up(step);
    }
  }
}

// A crash before this is durable leaves the plan to go on. After it, recovery only finishes the steps.
void Scheduler::decide(PlanOutcome outcome, std::string reason, const std::vector<bool>& kept) {
  state_.decision.outcome = outcome;
  state_.decision.reason = std::move(reason);
  agenda_.decision_changed = true;
  undo_order_.reset();
  for (Node step = 0; step < program_->root(); ++step) {
    to_review_.push_back(step);
    const StepState state = state_.steps[step].standing.state;
    if (outcome == PlanOutcome::committed && kept[step]) continue;
    if (state == StepState::succeeded) change(step).standing.dropped = true;
    if (state == StepState::executing) change(step).standing.state = StepState::failed;
  }
}

std::string Scheduler::explain_doom() const {
  std::vector<std::string> causes;
  if (timed_out_)
    causes.push_back("the plan timed out after " + std::to_string(program_->definition.timeout.count()) +
                     " ms");
  for (Node step = 0; step < program_->root() && causes.size() < most_causes_told; ++step) {
    const Progress& progress = state_.steps[step];
    if (!progress.error.empty() && marking_->is_doomed(step))
      causes.push_back(program_->tree.name(step) + ": " + progress.error);
  }
  return causes.empty() ? "its conditions leave no acceptable state" : base::join(causes, "; ");
}

void Scheduler::on_answer(bool commit) {
  asking_ = false;
  if (is_decided()) return;
  decide(commit ? PlanOutcome::committed : PlanOutcome::rolled_back, explain_doom(), partial_results_);
}

void Scheduler::require_undecided() const {
  if (is_decided() || may_have_committed_) throw Error("it is too late: the plan has been decided");
}

void Scheduler::abort(std::string reason) {
  require_undecided();
  decide(PlanOutcome::rolled_back, std::move(reason), {});
}

void Scheduler::amend(std::shared_ptr<const Program> program, Timing timing) {
  if (timing == Timing::before_decision) require_undecided();
  if (asking_) throw Error("it is too late: the plan has run out of steps, and waits for its answer");
  const std::shared_ptr<const Program> before = std::exchange(program_, std::move(program));
  restore_marking();
  for (Activity& activity : activities_) activity.is_refused = false;
}

void Scheduler::hurry() {
  for (Node step = 0; step < program_->root(); ++step) {
    if (state_.steps[step].due <= now_) continue;
    change(step).due = {};
    to_review_.push_back(step);
  }
}

// ----- Events

Progress& Scheduler::change(Node step) {
  agenda_.changed_steps.push_back(step);
  return state_.steps[step];
}

void Scheduler::start(Task task, Node step) {
  activities_[step].task = task;
  ++under_way_;
  agenda_.actions.push_back({task, step});
  const bool may_succeed = task == Task::conclude || task == Task::inquire || task == Task::verify;
  if (may_succeed && is_wanted(step) && state_.steps[step].retry_failures == 0) unheard_.insert(step);
}

Progress& Scheduler::answered(Node step) {
  activities_[step].task.reset();
  --under_way_;
  if (!may_have_committed_) unheard_.erase(step);
  releasing_.erase(step);
  to_review_.push_back(step);
  return state_.steps[step];
}

void Scheduler::wake_at(base::Moment when, Node step) { alarms_.emplace(when, step); }

void Scheduler::on_worked(Node step, Parameters results) {
  answered(step).results = std::move(results);
  activities_[step].has_worked = true;
}

void Scheduler::on_success(Node step, std::optional<PreparedBranch> branch,
                           std::optional<Parameters> results) {
  answered(step);
  unheard_.erase(step);
  troubled_.erase(step);
  Progress& progress = change(step);
  const bool has_applied = !program_->steps[step].held && program_->has_effect(step);
  progress.effect = branch ? Effect::held : (has_applied ? Effect::applied : Effect::none);
  progress.branch = std::move(branch);
  if (results) progress.results = std::move(*results);
  progress.retry_failures = 0;
  progress.due = {};
  // Otherwise it was cancelled too late, and is undone like any other.
  if (!is_wanted(step)) return;
  progress.error.clear();
  marking_->succeed(step);
}

void Scheduler::count_failure(Node step, std::string reason, Advice advice) {
  if (!is_wanted(step)) return;
  Progress& progress = change(step);
  const StepDefinition& written = program_->written(step);
  progress.error = std::move(reason);
  // Compensations take rows backwards, so no order that the plan's author chooses can avoid these.
  if (std::uint8_t& deadlocks = activities_[step].deadlocks;
      advice.is_deadlock && deadlocks < most_deadlocks) {
    progress.due = now_ + grown(first_pause_after_failure, 2, deadlocks++, longest_pause_after_failure);
    return;
  }
  progress.due = now_ + std::max(pause_before_retry(written, progress.failures++), advice.least_pause);
  activities_[step].is_refused = advice.is_final;
  activities_[step].needs_consulting = options_.consults;
}

void Scheduler::on_failure(Node step, std::string reason, bool left_trace, Advice advice,
                           Parameters results) {
  answered(step);
  Progress& progress = change(step);
  progress.left_trace |= left_trace && program_->has_effect(step);
  progress.effect = progress.left_trace ? Effect::applied : Effect::none;
  if (!progress.left_trace) progress.results.clear();
  if (!results.empty()) progress.results = std::move(results);
  const base::Duration timeout = program_->written(step).timeout;
  const bool cancelled = std::exchange(activities_[step].cancelled, false);
  count_failure(
      step, cancelled ? "it timed out after " + std::to_string(timeout.count()) + " ms" : std::move(reason),
      advice);
}

void Scheduler::on_lost_reply(Node step, std::string reason) {
  answered(step).error = std::move(reason);
  activities_[step].reply_lost = true;
}

void Scheduler::on_absent(Node step) {
  answered(step);
  may_have_committed_ = false;
  std::erase_if(unheard_, [&](Node other) { return !activities_[other].task; });
  troubled_.erase(step);
  Progress& progress = change(step);
  progress.effect = Effect::none;
  progress.results.clear();
  progress.retry_failures = 0;
  progress.due = {};
  if (std::exchange(activities_[step].reply_lost, false)) count_failure(step, progress.error);
}

void Scheduler::on_verified(Node step, bool is_prepared) {
  answered(step);
  if (is_prepared || !is_wanted(step) || is_decided()) return;
  change(step).error = "its prepared branch has disappeared";
  marking_->give_up(step);
}

void Scheduler::on_finished(Node step) {
  const bool kept = activities_[step].task == Task::commit;
  answered(step);
  troubled_.erase(step);
  Progress& progress = change(step);
  progress.effect = kept ? Effect::committed : Effect::undone;
  if (program_->is_irrevocable(step))
    progress.effect = progress.standing.state == StepState::succeeded ? Effect::committed : Effect::none;
  if (std::exchange(progress.retry_failures, 0) > 0) progress.error.clear();
}

void Scheduler::on_retry_failure(Node step, std::string reason, Advice advice) {
  const bool inquired = activities_[step].task == Task::inquire;
  answered(step);
  troubled_.insert(step);
  Progress& progress = change(step);
  if (progress.retry_failures == 0) progress.since = now_;
  progress.due =
      now_ + grown(first_pause_after_failure, 2, progress.retry_failures++, longest_pause_after_failure);
  progress.error = std::move(reason);
  if (!is_stuck(step)) progress.due = std::min(progress.due, progress.since + options_.patience);
  if (advice.least_pause.count() > 0) progress.due = std::max(progress.due, now_ + advice.least_pause);
  if (progress.error.empty())
    std::ranges::copy(std::exchange(activities_[step].blocked, {}), std::back_inserter(to_review_));
  // The plan need not wait for a database that stays away. If the step has committed, it is compensated.
  if (inquired && is_stuck(step) && is_wanted(step) && !may_have_committed_)
    count_failure(step, progress.error);
}

void Scheduler::on_signal(Signal signal) {
  const Node step = program_->signals.at(signal.name);
  if (state_.steps[step].signal) return;
  change(step).signal = std::move(signal);
  to_review_.push_back(step);
}

void Scheduler::on_consulted(Node step) { answered(step); }

void Scheduler::on_heuristic(std::string description) {
  state_.decision.heuristics.push_back(std::move(description));
  agenda_.decision_changed = true;
}

// ----- Questions

bool Scheduler::is_stuck(Node step) const {
  const Progress& progress = state_.steps[step];
  return progress.retry_failures > 0 &&
         (progress.error.empty() || now_ - progress.since >= options_.patience);
}

bool Scheduler::is_stuck() const {
  if (troubled_.empty() || (!is_decided() && !may_have_committed_)) return false;
  const auto retrying =
      std::ranges::count_if(troubled_, [&](Node step) { return activities_[step].task.has_value(); });
  return std::cmp_equal(retrying, under_way_) &&
         std::ranges::all_of(troubled_, [&](Node step) { return is_stuck(step); });
}

bool Scheduler::has_work_before(base::Moment limit) const {
  const base::Duration timeout = program_->definition.timeout;
  if (timeout.count() > 0 && !is_decided() && state_.submitted + timeout < limit) return true;
  return std::ranges::any_of(alarms_, [&](const auto& alarm) {
    const Progress& step = state_.steps[alarm.second];
    const bool only_tests = step.standing.state == StepState::not_started;
    return (only_tests ? step.since + program_->written(alarm.second).wait : alarm.first) < limit;
  });
}

bool Scheduler::is_finished() const {
  const auto is_unconfirmed = [&](Node step) { return state_.steps[step].error.empty(); };
  return is_decided() && std::cmp_equal(std::ranges::count_if(troubled_, is_unconfirmed), unfinished_);
}

bool Scheduler::is_decision_implied() const {
  for (Node step = 0; step < program_->root(); ++step) {
    const Progress& progress = state_.steps[step];
    if (progress.standing != Standing{StepState::succeeded}) return false;
    if (program_->tree.is_group(step)) continue;
    if (program_->steps[step].held || program_->is_outside(step)) return false;
  }
  return state_.decision == PlanDecision{PlanOutcome::committed};
}

bool Scheduler::will_retry(Node step) const { return is_wanted(step) && !is_exhausted(step); }

}  // namespace flextx::tm::flex
