// What a plan tells its caller, its hooks and the diagnostics.
#include "tm/plans/execution.hpp"
#include "tm/plans/report.hpp"

namespace flextx::tm {

bool Execution::is_logged() const { return durable_ >= submission_ && key_state_ != KeyState::unclaimed; }

bool Execution::is_decision_durable() const { return durable_ >= decision_position_; }

bool Execution::has_nothing_to_do() const {
  return running_ == 0 && !own_next_ && ready_.empty() && deferred_.empty() && postponed_.empty();
}

// All that is going on is further tries at what keeps failing.
bool Execution::is_held_up() const { return scheduler_.is_stuck() && durable_ >= wanted_ && !is_notifying_; }

bool Execution::is_at_rest() const {
  if (ended_ || halted_) return true;
  if (!log_trouble_.empty())
    return coordinator_.clock.moment() - log_trouble_since_ >= coordinator_.delivery_wait;
  return is_held_up() && (key_.empty() || published_ == Published::interim);
}

bool Execution::is_duplicate() const {
  const Lock lock(mutex_);
  return key_state_ == KeyState::taken;
}

bool Execution::has_ended() const {
  const Lock lock(mutex_);
  return ended_;
}

bool Execution::wait_while_busy(base::Instant deadline, base::Duration longest_pause) const {
  constexpr base::Duration time_between_looks(20);
  Lock lock(mutex_);
  const auto is_idle = [&] {
    return is_at_rest() || key_state_ == KeyState::taken ||
           (has_nothing_to_do() && !scheduler_.has_work_before(coordinator_.clock.moment() + longest_pause));
  };
  while (!is_idle()) {
    if (base::has_passed(deadline)) return false;
    changed_.wait_until(lock, std::min(deadline, base::deadline_in(time_between_looks)));
  }
  return true;
}

bool Execution::wait_until_logged() const {
  Lock lock(mutex_);
  while (!is_logged() && !is_at_rest()) coordinator_.clock.wait(changed_, lock);
  return is_logged();
}

bool Execution::wait_until_durable(base::Instant deadline) const {
  constexpr base::Duration time_between_looks(5);
  Lock lock(mutex_);
  const Journal::Position wanted = wanted_;
  while (durable_ < wanted && !halted_ && coordinator_.clock.now() < deadline)
    coordinator_.clock.wait_until(changed_, lock, coordinator_.clock.now() + time_between_looks);
  return durable_ >= wanted;
}

bool Execution::wait(std::optional<base::Instant> deadline) const {
  Lock lock(mutex_);
  if (deadline) return changed_.wait_until(lock, *deadline, [this] { return is_at_rest(); });
  changed_.wait(lock, [this] { return is_at_rest(); });
  return true;
}

PlanReport Execution::report() const {
  const Lock lock(mutex_);
  if (!refusal_.empty()) throw PlanRefused(refusal_);
  return earlier_ ? *earlier_ : report_locked();
}

PlanReport Execution::report_locked() const {
  const flex::PlanState& state = scheduler_.state();
  PlanReport report = report_plan(id_, program().definition, state);
  if (!is_decision_durable()) report.outcome = PlanOutcome::undecided;
  report.finished = report.outcome != PlanOutcome::undecided && scheduler_.is_finished();
  for (Node step = 0; step < state.steps.size(); ++step) {
    if (scheduler_.is_stuck(step) && !state.steps[step].error.empty())
      report.attention.push_back(describe_retry_failure(id_, program().definition, state, step));
  }
  if (!log_trouble_.empty()) report.attention.push_back(log_trouble_);
  return report;
}

void Execution::call_hook(const std::function<void()>& hook) const {
  const auto complain = [&](const std::string& what) {
    coordinator_.report({base::Severity::warning, "failure",
                         "a callback of plan " + to_text(id_) + " threw: " + what, to_text(id_)});
  };
  try {
    hook();
  } catch (const std::exception& error) {
    complain(error.what());
  } catch (...) {
    complain("something that is not a std::exception");
  }
}

void Execution::note_progress(Node step) {
  const flex::PlanState& state = scheduler_.state();
  if (!scheduler_.is_stuck(step) || state.steps[step].error.empty()) {
    announced_.erase(step);
  } else if (announced_.insert(step).second) {
    ready_.emplace_back([this, message = describe_retry_failure(id_, program().definition, state, step)] {
      coordinator_.report({base::Severity::error, "stuck_plan", message, to_text(id_)});
      return [] {};
    });
  }
  if (!hooks_.on_progress) return;
  const StepReport report = report_step(program().tree.name(step), state.steps[step]);
  StepReport& last = last_told_.try_emplace(step, StepReport{report.name}).first->second;
  if (std::exchange(last, report) != report) untold_.push_back(report);
}

Execution::Job Execution::tell_progress() {
  return [this, reports = std::exchange(untold_, {})]() -> Completion {
    for (const StepReport& report : reports) call_hook([&] { hooks_.on_progress(report); });
    return [this] { is_notifying_ = false; };
  };
}

Execution::Job Execution::consult(Node step) {
  return [this, step, report = report_step(program().tree.name(step), scheduler_.state().steps[step]),
          will_retry = scheduler_.will_retry(step)]() -> Completion {
    call_hook([&] { hooks_.on_failure(shared_from_this(), report, will_retry); });
    return [this, step] { scheduler_.on_consulted(step); };
  };
}

Execution::Job Execution::ask() {
  std::vector<std::string> kept;
  for (Node step = 0; step < program().root(); ++step) {
    if (scheduler_.partial_results()[step] && !program().tree.is_group(step))
      kept.push_back(program().tree.name(step));
  }
  return [this, kept, report = report_locked()]() -> Completion {
    bool commit = false;
    call_hook([&] { commit = hooks_.on_partial_results(report, kept); });
    return [this, commit] { scheduler_.on_answer(commit); };
  };
}

}  // namespace flextx::tm
