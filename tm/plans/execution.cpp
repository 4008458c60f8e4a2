#include "tm/plans/execution.hpp"

#include <algorithm>

#include "base/scope.hpp"
#include "tm/plans/admission.hpp"
#include "tm/plans/codec.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using flex::Task;

constexpr std::size_t most_releases_together = 8;  // each may take a connection
constexpr base::Duration pause_after_log_trouble = 200ms;

}  // namespace

Execution::Execution(Coordinator& coordinator, const PlanSettings& settings, Setup setup)
    : coordinator_(coordinator),
      settings_(settings),
      id_(setup.id),
      is_recovered_(setup.is_stored),
      is_unattended_(setup.state.submitter.has_value()),
      origin_(std::move(setup.origin)),
      hooks_(std::move(setup.hooks)),
      on_end_(std::move(setup.on_end)),
      scheduler_(
          std::move(setup.program), std::move(setup.state),
          {hooks_.on_failure != nullptr, hooks_.on_partial_results != nullptr, coordinator.delivery_wait}),
      journal_(std::move(setup.journal)),
      claim_{std::move(setup.key)} {
  scheduler_.abort_if_undecided(std::move(setup.abort));
  const flex::PlanState& state = scheduler_.state();
  if (std::ranges::none_of(state.steps, [](const flex::Progress& step) { return step.attempts > 0; })) {
    if (!claim_.key.empty()) claim_.state = KeyClaim::State::unclaimed;
    if (state.submitter && state.decision.outcome == PlanOutcome::undecided)
      start_ = Start::awaits_transaction;
  }
  if (setup.is_detached) start_ = Start::elsewhere;
  if (!setup.is_stored) unwritten_ = codec::slots_of(program().definition, state, claim_.key, origin_);
}

std::pair<std::shared_ptr<Journal>, Journal::Position> Execution::log_submission() {
  const Lock lock(mutex_);
  if (halted_) throw PlanRefused("the manager is closing, and takes no more plans");
  record({});
  return {journal_, cursor_.written()};
}

void Execution::settle(bool has_committed) {
  const Lock lock(mutex_);
  start_ = has_committed ? Start::allowed : Start::never;
}

void Execution::start(bool stay) {
  Lock lock(mutex_);
  has_started_ = true;
  if (start_ == Start::awaits_transaction) ready_.push_back(inquire_submitter());
  advance();
  cursor_.mark_submission();
  // A key that named a plan which a crash could lose would be taken for ever.
  if (claim_.state == KeyClaim::State::unclaimed) cursor_.defer(claim_key());
  flush_if_needed();
  // Even with no job, it takes a thread to wind a plan up.
  if (ready_.empty()) ready_.emplace_back([] { return [] {}; });
  stay ? run_jobs(lock) : call_helpers();
}

void Execution::require_running() const {
  if (halted_ || ended_) throw Error("it is too late: the plan is no longer running here");
  if (claim_.state != KeyClaim::State::held)
    throw Error("the plan is not running here, since it does not have its key");
  if (!may_run()) throw Error("the plan has not begun, since its transaction is not known to have committed");
}

void Execution::amend(const Change& change, flex::Timing timing) {
  const Lock lock(mutex_);
  require_running();
  flex::Definition definition = program().definition;
  try {
    std::string description = change(program(), scheduler_.state(), definition);
    definition.changes.push_back(std::move(description));
    const auto amended = std::make_shared<const flex::Program>(std::move(definition));
    admit_change(coordinator_, settings_, program(), *amended, scheduler_.state());
    scheduler_.amend(amended, timing);
  } catch (const flex::Fault& fault) {
    throw Error(fault.what());
  }
  codec::put_definition(unwritten_, program().definition);
  advance();
  call_helpers();
}

void Execution::abort(const std::string& reason) {
  const Lock lock(mutex_);
  require_running();
  scheduler_.abort(reason);
  advance();
  call_helpers();
}

void Execution::hurry() {
  const Lock lock(mutex_);
  require_running();
  scheduler_.hurry();
  advance();
  call_helpers();
}

// ----- From the scheduler's agenda to jobs

void Execution::advance() {
  if (ended_) return;
  scheduler_.set_time(coordinator_.clock.moment());
  const flex::Agenda agenda = may_run() ? scheduler_.advance() : flex::Agenda();
  record(agenda);
  results_.note_changes(program(), scheduler_.state(), agenda.changed_steps);

  std::vector<Node> commits;
  std::vector<Node> rollbacks;
  for (const flex::Action& action : agenda.actions)
    assign(action, action.task == Task::commit ? commits : rollbacks);
  for (const auto& [steps, decision] :
       {std::pair(std::span(commits), Decision::commit), {rollbacks, Decision::abort}}) {
    for (auto rest = steps; !rest.empty();) {
      const auto some = rest.first(std::min(rest.size(), most_releases_together));
      cursor_.defer(release({some.begin(), some.end()}, decision));
      rest = rest.subspan(some.size());
    }
  }
  if (halted_) return;
  for (const Node step : agenda.changed_steps) note_progress(step);
  if (auto reports = progress_.begin_batch(); !reports.empty())
    ready_.push_back(tell_progress(std::move(reports)));
  flush_if_needed();
  if (agenda.alarm) set_alarm(*agenda.alarm);
}

void Execution::record(const flex::Agenda& agenda) {
  const flex::PlanState& state = scheduler_.state();
  // What a marker can tell may wait for the next sync that something else needs.
  bool is_urgent = !unwritten_.empty();
  for (const Node step : agenda.changed_steps) {
    const flex::Progress& progress = state.steps[step];
    codec::put_progress(unwritten_, step, progress, program().written(step));
    is_urgent |= progress.effect == flex::Effect::held || progress.retry_failures > 0 ||
                 progress.failures > 0 ||
                 (program().is_outside(step) && progress.effect != flex::Effect::attempt);
  }
  if (agenda.decision_changed) codec::put_plan_decision(unwritten_, state.decision, origin_);
  if (unwritten_.empty()) return;
  const bool forces_decision =
      agenda.decision_changed &&
      (is_urgent || !cursor_.has_caught_up() || !claim_.key.empty() || !scheduler_.is_decision_implied());
  cursor_.on_written(journal_->put(id_, std::exchange(unwritten_, {})), is_urgent, forces_decision);
}

void Execution::assign(const flex::Action& action, std::vector<Node>& releases) {
  const Node step = action.step;
  const auto defer = [&](Job job) { cursor_.defer(std::move(job)); };
  switch (action.task) {
    case Task::work: return defer(at_endpoint(program().written(step).run, step, work(step)));
    case Task::cancel: return cancel(step);
    // Their cause is the attempt, which is in the log, unless they have waited for another step.
    case Task::conclude:
    case Task::discard: {
      Job job = action.task == Task::conclude && !halted_ ? conclude(step) : discard(step);
      return program().steps[step].gated ? defer(std::move(job)) : void(own_next_ = std::move(job));
    }
    case Task::inquire: return defer(inquire(step));
    case Task::verify: return defer(verify(step));
    case Task::commit:
    case Task::roll_back: return releases.push_back(step);
    case Task::compensate:
      if (program().is_irrevocable(step)) return defer(leave_standing(step));
      return defer(at_endpoint(program().written(step).compensate, step, compensate(step)));
    case Task::expire: return defer(expire(step));
    case Task::consult: return defer(consult(step));
    case Task::ask: return defer(ask());
  }
}

// A cancelled job fails at once, so it need not wait its turn at a slow service.
void Execution::cancel(Node step) {
  if (halted_) return;
  attempts_.at(step)->cancel();
  if (auto queued = queued_.extract(step)) ready_.push_back(std::move(queued.mapped()));
}

// ----- The log

void Execution::flush_if_needed() {
  if (cursor_.release(ready_))
    ready_.emplace_back([this, position = cursor_.written()] { return flush(position); });
}

Completion Execution::flush(Journal::Position position) try {
  is_unattended_ ? journal_->sync_at_leisure(position) : journal_->sync(position);
  return [this, position] {
    cursor_.on_synced(position);
    log_trouble_.clear();
  };
} catch (const std::exception& error) {
  return [this, position, reason = std::string(error.what())] {
    on_log_trouble(reason, [this, position] { return flush(position); });
  };
}

void Execution::on_log_trouble(const std::string& reason, Job again) {
  on_trouble("log_failure", "the log can be written: " + reason, std::move(again));
}

void Execution::on_trouble(const char* event, const std::string& until, Job again) {
  const base::Moment now = coordinator_.clock.moment();
  const std::string message = introduce_plan(id_, caption()) + " cannot go on until " + until;
  if (std::exchange(log_trouble_, message).empty()) {
    log_trouble_since_ = now;
    ready_.emplace_back([this, event, message] {
      coordinator_.report({base::Severity::error, event, message, to_text(id_)});
      return [] {};
    });
  }
  postponed_.push_back(std::move(again));
  if (!halted_) set_alarm(now + pause_after_log_trouble);
}

// ----- Time

// A timer is cancelled only with no lock held, since that waits for its task. So one that is too early stays.
void Execution::set_alarm(base::Moment when) {
  if (!timers_.empty() && timers_.begin()->first <= when) return;
  base::Clock& clock = coordinator_.clock;
  timers_[when] = coordinator_.background.set_timer(
      clock.now() + (when - clock.moment()), [self = shared_from_this(), when] { self->on_alarm(when); });
}

void Execution::on_alarm(base::Moment when) {
  const Lock lock(mutex_);
  timers_.erase(when);
  if (halted_ || ended_) return;
  std::ranges::move(std::exchange(postponed_, {}), std::back_inserter(ready_));
  advance();
  call_helpers();
  changed_.notify_all();
}

void Execution::cancel_timers(Lock& lock) {
  if (timers_.empty()) return;
  base::unlocked(lock, [this, timers = std::exchange(timers_, {})] {
    for (const auto& [when, timer] : timers) coordinator_.background.cancel_timer(timer);
  });
}

// ----- Threads

void Execution::call_helpers() {
  // The pool may be full of steps that wait for this plan's locks.
  const bool holds_locks = running_ == 0 && helpers_called_ == 0 && !(held_.empty() && attempts_.empty());
  auto urgency = holds_locks ? Background::Urgency::holds_locks : Background::Urgency::ordinary;
  for (; helpers_called_ < ready_.size() && !halted_; urgency = Background::Urgency::ordinary) {
    ++helpers_called_;
    coordinator_.background.run_step(
        [self = shared_from_this()] {
          Lock lock(self->mutex_);
          --self->helpers_called_;
          self->run_jobs(lock);
        },
        urgency);
  }
}

// Each endpoint has threads of its own, so a slow service holds up only the steps that call it.
Job Execution::at_endpoint(const flex::StepBody& work, Node step, Job job) {
  if (!work.request) return job;
  const auto take_turn = [this, step](const std::shared_ptr<Execution>& /*self*/) {
    Lock lock(mutex_);
    auto queued = queued_.extract(step);
    if (!queued || halted_) return;
    own_next_ = std::move(queued.mapped());
    run_jobs(lock, Jobs::own);
    call_helpers();
  };
  Completion enqueue = [this, step, take_turn, endpoint = work.request->endpoint, job = std::move(job)] {
    if (attempts_.at(step)->is_cancelled()) return ready_.push_back(job);
    queued_[step] = job;
    coordinator_.background.run_request(endpoint, std::bind_front(take_turn, shared_from_this()));
  };
  return [enqueue = std::move(enqueue)] { return enqueue; };
}

void Execution::run_jobs(Lock& lock, Jobs which) {
  while (own_next_ || (which == Jobs::all && !ready_.empty() && !halted_)) {
    if (own_next_) ready_.push_front(std::exchange(own_next_, nullptr));
    Job job = std::move(ready_.front());
    ready_.pop_front();
    ++running_;
    call_helpers();
    // What the job owns may take I/O to destroy.
    const Completion completion = base::unlocked(lock, [&] { return std::exchange(job, nullptr)(); });
    --running_;
    const bool was_logged = is_logged();
    scheduler_.set_time(coordinator_.clock.moment());
    completion();
    advance();
    wind_up(lock);
    if (was_logged != is_logged() || halted_ || is_at_rest() || has_nothing_to_do()) changed_.notify_all();
  }
}

void Execution::wind_up(Lock& lock) {
  if (halted_ || ended_) return;
  const bool has_key = !claim_.key.empty() && may_run();
  if (has_key && claim_.published == KeyClaim::Published::nothing && is_held_up())
    return ready_.push_back(publish_report());
  const bool is_over =
      claim_.state == KeyClaim::State::taken
          ? claim_.earlier || claim_.refusal
          : start_ == Start::never || (may_run() && scheduler_.is_over() && cursor_.has_decision());
  if (!is_over || !has_nothing_to_do()) return;
  if (has_key && claim_.published != KeyClaim::Published::final) return ready_.push_back(publish_report());
  ended_ = true;
  const bool has_committed = scheduler_.state().decision.outcome == PlanOutcome::committed;
  if (may_run())
    ++(has_committed ? coordinator_.metrics.committed_plans : coordinator_.metrics.rolled_back_plans);
  ++running_;
  cancel_timers(lock);
  base::unlocked(lock, [this, left = finished_plan()]() mutable { on_end_(std::move(left)); });
  --running_;
}

void Execution::halt() {
  Lock lock(mutex_);
  halted_ = true;
  for (const auto& [step, attempt] : attempts_) attempt->cancel();
  cancel_timers(lock);
  changed_.notify_all();
}

bool Execution::halt_if_lost() {
  Lock lock(mutex_);
  if (!journal_ || !journal_->is_lost()) return false;
  log_trouble_ =
      introduce_plan(id_, caption()) + " is left to recovery, since this process was cut off from the log";
  lock.unlock();
  halt();
  lock.lock();
  return running_ == 0;
}

std::shared_ptr<Journal> Execution::abandon() {
  Lock lock(mutex_);
  while (running_ > 0) coordinator_.clock.wait(changed_, lock);
  ended_ = true;
  // With a journal that is lost, these branches are those of a dead incarnation, or of no plan at all.
  if (journal_ && journal_->is_lost()) {
    for (const flex::Progress& step : scheduler_.state().steps) {
      if (step.branch) coordinator_.let_go(step.branch->transaction);
    }
  }
  const auto leftovers =
      std::tuple(std::exchange(attempts_, {}), std::exchange(held_, {}), std::exchange(ready_, {}),
                 cursor_.take_deferred(), std::exchange(postponed_, {}), std::exchange(queued_, {}));
  std::shared_ptr<Journal> journal = std::move(journal_);
  lock.unlock();
  return journal;
}

// ----- What the caller sees

bool Execution::is_logged() const {
  return cursor_.has_submission() && claim_.state != KeyClaim::State::unclaimed;
}

bool Execution::has_nothing_to_do() const {
  return running_ == 0 && !own_next_ && ready_.empty() && !cursor_.has_deferred() && postponed_.empty() &&
         queued_.empty();
}

// All that is going on is further tries at what keeps failing.
bool Execution::is_held_up() const {
  return scheduler_.is_stuck() && cursor_.has_caught_up() && !progress_.is_busy();
}

bool Execution::is_at_rest() const {
  if (ended_ || halted_) return true;
  if (!log_trouble_.empty())
    return coordinator_.clock.moment() - log_trouble_since_ >= coordinator_.delivery_wait;
  return is_held_up() && (claim_.key.empty() || claim_.published == KeyClaim::Published::interim);
}

bool Execution::is_dropped() const {
  const Lock lock(mutex_);
  return claim_.state == KeyClaim::State::taken || start_ == Start::never;
}

bool Execution::has_ended() const {
  const Lock lock(mutex_);
  return ended_;
}

bool Execution::awaits_only_signals() const {
  const Lock lock(mutex_);
  return has_nothing_to_do() && tm::awaits_only_signals(program().definition, scheduler_.state());
}

std::string Execution::describe_progress() const {
  const Lock lock(mutex_);
  return tm::describe_progress(program().definition, scheduler_.state());
}

bool Execution::wait_while_busy(base::Instant deadline, base::Duration longest_pause) const {
  constexpr base::Duration time_between_looks(20);
  Lock lock(mutex_);
  const auto is_idle = [&] {
    return is_at_rest() || claim_.state == KeyClaim::State::taken ||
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
  const Journal::Position wanted = cursor_.wanted();
  while (!cursor_.is_durable(wanted) && !halted_ && coordinator_.clock.now() < deadline)
    coordinator_.clock.wait_until(changed_, lock, coordinator_.clock.now() + time_between_looks);
  return cursor_.is_durable(wanted);
}

bool Execution::wait(std::optional<base::Instant> deadline) const {
  Lock lock(mutex_);
  if (deadline) return changed_.wait_until(lock, *deadline, [this] { return is_at_rest(); });
  changed_.wait(lock, [this] { return is_at_rest(); });
  return true;
}

PlanReport Execution::report() const {
  const Lock lock(mutex_);
  if (claim_.refusal) throw PlanRefused(*claim_.refusal);
  return claim_.earlier ? *claim_.earlier : report_locked();
}

PlanReport Execution::report_locked() const {
  const flex::PlanState& state = scheduler_.state();
  PlanReport report = report_plan(id_, program().definition, state);
  if (!cursor_.has_decision()) report.outcome = PlanOutcome::undecided;
  report.finished = report.outcome != PlanOutcome::undecided && scheduler_.is_finished();
  for (Node step = 0; step < state.steps.size(); ++step) {
    if (scheduler_.is_stuck(step) && !state.steps[step].error.empty())
      report.attention.push_back(describe_retry_failure(id_, program().definition, state, step, caption()));
  }
  if (!log_trouble_.empty()) report.attention.push_back(log_trouble_);
  return report;
}

}  // namespace flextx::tm
