// The jobs for the steps of a running plan. Each is made under the plan's lock, and takes along what it will
// need.
#include "tm/log/heuristics.hpp"
#include "tm/plans/attempt.hpp"
#include "tm/plans/execution.hpp"
#include "tm/plans/http_step.hpp"
#include "tm/plans/step_values.hpp"

namespace flextx::tm {
namespace {

using flex::Effect;
using flex::Node;

constexpr std::size_t most_heuristics_kept = 20;
Yield run_step(Attempt& attempt, const flex::Program& program, Node step, const Scope& scope,
               Journal& journal) {
  const flex::StepBody& work = program.written(step).run;
  if (program.steps[step].only_reads) return attempt.run_query(work, scope);
  const bool commits_early = !program.steps[step].held;
  commits_early && !scope.rows ? attempt.begin_for(work) : attempt.begin(commits_early);
  // No marker can stop such a step, so this is the last chance. A message is sent at least once anyway.
  const bool is_message = program.is_irrevocable(step) && program.written(step).retries_forever();
  if (program.is_outside(step) && !is_message) journal.require_ownership();
  return attempt.run(work, scope);
}

bool is_deadlock(const std::exception& error) {
  const auto* const failure = dynamic_cast<const xa::Failure*>(&error);
  return failure != nullptr && (failure->cause().sqlstate == "40001" || failure->cause().sqlstate == "40P01");
}

}  // namespace

std::shared_ptr<Attempt> Execution::new_attempt(Node step, std::string key, base::Duration timeout) {
  return attempts_[step] = std::make_shared<Attempt>(
             coordinator_, settings_, program().written(step).resource, std::move(key), timeout);
}

void Execution::note_heuristic(const Transaction::Result& result) {
  if (result.is_heuristic && scheduler_.state().decision.heuristics.size() < most_heuristics_kept)
    scheduler_.on_heuristic(result.reason);
}

Scope Execution::scope_for(Node step, const flex::StepBody& work) {
  Scope scope = plain_scope(program(), scheduler_.state(), step, work);
  if (work.code) scope.find_result = results_.view_for(scheduler_.program(), scheduler_.state(), step);
  return scope;
}

Job Execution::work(Node step) {
  const flex::StepDefinition& written = program().written(step);
  const std::shared_ptr<Attempt> attempt =
      new_attempt(step, step_key(id_, written.name),
                  written.timeout.count() > 0 ? base::Duration::zero() : coordinator_.default_timeout);
  return [this, step, attempt, journal = journal_, program = scheduler_.program(),
          scope = scope_for(step, written.run)]() -> Completion {
    const bool commits_early = !program->steps[step].held;
    try {
      Yield yield = run_step(*attempt, *program, step, scope, *journal);
      if (const std::string warning = warn_of_rows(*program, step, yield); !warning.empty())
        warn("several_rows", *program, warning);
      Parameters results = results_to_keep(std::move(yield), scope.columns);
      if (!commits_early || attempt->mark(results)) {
        if (commits_early && !program->is_outside(step)) attempt->require_ownership(*journal);
        return [this, step, results = std::move(results)]() mutable {
          scheduler_.on_worked(step, std::move(results));
        };
      }
    } catch (const RequestFailed& error) {
      return end_failed_attempt(step, *attempt, error.what(), error.may_have_happened(), error.advice(),
                                error.results());
    } catch (const MayHaveHappened& error) {
      return end_failed_attempt(step, *attempt, error.what(), program->is_outside(step));
    } catch (const std::exception& error) {
      return end_failed_attempt(step, *attempt, error.what(), false,
                                {.is_deadlock = scope.rows && is_deadlock(error)});
    }
    attempt->roll_back();
    return [this, step] {
      attempts_.erase(step);
      scheduler_.on_lost_reply(step, "it has committed before");
    };
  };
}

Completion Execution::end_failed_attempt(Node step, Attempt& attempt, const std::string& reason,
                                         bool left_trace, flex::Advice advice, Parameters results) {
  return [this, step, reason, left_trace, advice, results = std::move(results),
          rows_sent = attempt.rows_sent(), result = attempt.roll_back().result] {
    attempts_.erase(step);
    note_heuristic(result);
    // An attempt that was cut short by the end of the process is no failure of the step.
    if (halted_) return;
    if (left_trace) scheduler_.on_rows_sent(step, rows_sent);
    scheduler_.on_failure(step, reason, left_trace, advice, results);
  };
}

Job Execution::discard(Node step) {
  return [this, step, attempt = attempts_.at(step), is_outside = program().is_outside(step)] {
    return end_failed_attempt(step, *attempt, "it was cancelled", is_outside);
  };
}

// A crash after an early commit leaves its marker. One after a prepare, before the log has it, leaves a
// branch that recovery rolls back; nobody has seen its results, so the step can simply run again.
Job Execution::conclude(Node step) {
  const bool held = program().steps[step].held;
  return [this, step, held, attempt = std::move(attempts_.extract(step).mapped())]() -> Completion {
    return [this, step, held, ending = held ? attempt->prepare() : attempt->commit()]() mutable {
      note_heuristic(ending.result);
      if (ending.result.outcome == Outcome::committed) {
        scheduler_.on_success(step, ending.held ? std::optional(ending.held->branch) : std::nullopt);
        if (ending.held) held_[step] = std::move(*ending.held);
      } else if (held || ending.result.outcome == Outcome::rolled_back) {
        if (!halted_) scheduler_.on_failure(step, ending.result.reason);
      } else {
        scheduler_.on_lost_reply(step, ending.result.reason);
      }
    };
  };
}

Job Execution::inquire(Node step) {
  return [this, step,
          attempt = new_attempt(step, step_key(id_, program().tree.name(step)),
                                coordinator_.resources.server_wait())]() -> Completion {
    std::optional<Parameters> results;
    std::string retry_failure;
    try {
      attempt->begin(true);
      if (!attempt->mark({})) results = attempt->confirm();
      const Transaction::Result result = (results ? attempt->commit() : attempt->roll_back()).result;
      if (results && result.outcome != Outcome::committed)
        retry_failure = "its marker cannot be confirmed: " + result.reason;
    } catch (const std::exception& error) {
      attempt->roll_back();
      retry_failure = std::string("its marker cannot be read: ") + error.what();
    }
    return [this, step, results, retry_failure] {
      attempts_.erase(step);
      if (!retry_failure.empty()) return halted_ ? void() : scheduler_.on_retry_failure(step, retry_failure);
      results ? scheduler_.on_success(step, std::nullopt, results) : scheduler_.on_absent(step);
    };
  };
}

HeldBranch Execution::branch_in_doubt(Node step) const {
  const auto tried = last_releases_.find(step);
  const flex::Progress& progress = scheduler_.state().steps[step];
  return {.resource = program().written(step).resource,
          .branch = *progress.branch,
          .in_doubt_since = tried != last_releases_.end() ? tried->second : enrolled_,
          .is_unconfirmed = progress.retry_failures > 0 && progress.error.empty()};
}

Job Execution::verify(Node step) {
  return [this, step, held = branch_in_doubt(step)]() -> Completion {
    return [this, step, is_there = may_be_prepared(coordinator_, held)] {
      scheduler_.on_verified(step, is_there);
    };
  };
}

Job Execution::release(std::vector<Node> steps, Decision decision) {
  std::vector<HeldBranch> branches;
  for (const Node step : steps) {
    auto fresh = held_.extract(step);
    branches.push_back(fresh ? std::move(fresh.mapped()) : branch_in_doubt(step));
  }
  return [this, steps = std::move(steps), branches = std::move(branches), decision]() -> Completion {
    return [this, steps, results = tm::release(coordinator_, branches, decision)] {
      for (std::size_t i = 0; i < steps.size(); ++i) {
        if (!results[i].heuristic.empty()) scheduler_.on_heuristic(results[i].heuristic);
        if (!results[i].finished) last_releases_[steps[i]] = coordinator_.clock.now();
        results[i].finished ? scheduler_.on_finished(steps[i])
                            : scheduler_.on_retry_failure(steps[i], results[i].retry_failure);
      }
    };
  };
}

// It is asked for only when the step's own fate is known, so it cannot overtake the step.
Job Execution::compensate(Node step) {
  const flex::StepDefinition& written = program().written(step);
  const std::shared_ptr<Attempt> attempt =
      new_attempt(step, compensation_key(id_, written.name), coordinator_.default_timeout);
  const flex::PlanState& state = scheduler_.state();
  return
      [this, step, attempt, journal = journal_, program = scheduler_.program(),
       scope = scope_for(step, written.compensate),
       incomplete = lacks_replies(program(), state.steps[step], step) ? std::optional(state) : std::nullopt,
       has_succeeded = !state.steps[step].left_trace]() mutable -> Completion {
        const flex::StepBody& work = program->written(step).compensate;
        Transaction::Result result;
        std::string retry_failure;
        flex::Advice advice;
        try {
          attempt->begin(true);
          attempt->set_isolation(work, scope);
          const bool is_due = attempt->mark({});
          journal->require_ownership();
          if (incomplete) complete_scope(*attempt, *program, *incomplete, step, scope);
          if (!is_due) attempt->confirm();
          if (is_due && !attempt->compensate(work, scope) && has_succeeded) {
            warn("nothing_to_delete", *program,
                 "the compensation of step '" + program->tree.name(step) +
                     "' found nothing to delete, and counts as done; unless an earlier try got through, "
                     "check its path");
          }
          result = attempt->commit().result;
          retry_failure = result.reason;
        } catch (const std::exception& error) {
          result = attempt->roll_back().result;
          retry_failure = error.what();
          if (const auto* const failed = dynamic_cast<const RequestFailed*>(&error))
            advice = failed->advice();
        }
        return [this, step, result, retry_failure, advice] {
          attempts_.erase(step);
          note_heuristic(result);
          if (result.outcome == Outcome::committed) return scheduler_.on_finished(step);
          if (!halted_)
            scheduler_.on_retry_failure(step, retry_failure.empty() ? "it failed" : retry_failure, advice);
        };
      };
}

// Instead of the compensation that the step lacks. The record stays in the log until an operator forgets it.
Job Execution::leave_standing(Node step) {
  const flex::Progress& progress = scheduler_.state().steps[step];
  const bool has_succeeded = progress.standing.state == StepState::succeeded;
  const bool is_needed = program().is_vital(step) || std::ranges::count(program().alternatives, step) > 0 ||
                         program().tree.with_contingents(program().tree.primary(step)).size() > 1;
  if (!has_succeeded && !is_needed)
    return [this, step] { return [this, step] { scheduler_.on_finished(step); }; };
  const Heuristic heuristic{.transaction = id_,
                            .resource = branch_of_step(program().tree.name(step)),
                            .outcome = has_succeeded ? Outcome::mixed : Outcome::hazard,
                            .detail = "step '" + program().tree.name(step) +
                                      (has_succeeded ? "' has happened" : "' may have happened") +
                                      " and is not wanted, but has no compensation",
                            .caption = caption()};
  return [this, step, heuristic]() -> Completion {
    try {
      coordinator_.log.record(heuristic);
    } catch (const std::runtime_error& error) {
      return [this, step, reason = std::string(error.what())] { scheduler_.on_retry_failure(step, reason); };
    }
    coordinator_.report({base::Severity::error, "heuristic", describe(heuristic), to_text(id_)});
    return [this, step, detail = describe(heuristic)] {
      scheduler_.on_heuristic(detail);
      scheduler_.on_finished(step);
    };
  };
}

PlanCleaner::FinishedPlan Execution::finished_plan() {
  PlanCleaner::FinishedPlan left{id_, std::move(journal_), cursor_.written()};
  for (Node step = 0; step < program().root(); ++step) {
    const Effect effect = scheduler_.state().steps[step].effect;
    if (program().steps[step].held || program().is_outside(step) || effect == Effect::none) continue;
    const flex::StepDefinition& written = program().written(step);
    left.markers.emplace(written.resource, coordinator_.marker_key(step_key(id_, written.name)));
    if (effect == Effect::undone)
      left.markers.emplace(written.resource, coordinator_.marker_key(compensation_key(id_, written.name)));
  }
  if (const auto& submitter = scheduler_.state().submitter; submitter && start_ == Start::allowed)
    left.markers.emplace(submitter->marked, coordinator_.marker_key(submission_key(id_)));
  left.was_taken_over = is_recovered_;
  if (may_run())
    left.summary = {coordinator_.clock.moment(), claim_.key, origin_, scheduler_.state().parameters,
                    report_locked()};
  return left;
}

// ----- Hooks and diagnostics

void Execution::warn(const char* event, const flex::Program& program, const std::string& message) const {
  coordinator_.report({base::Severity::warning, event,
                       introduce_plan(id_, {program.definition.name, claim_.key}) + ": " + message,
                       to_text(id_)});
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
  if (!is_stuck(program().definition, state, step, coordinator_.clock.moment(), coordinator_.delivery_wait)) {
    announced_.erase(step);
  } else if (announced_.insert(step).second) {
    ready_.emplace_back(
        [this, message = describe_retry_failure(id_, program().definition, state, step, caption())] {
          coordinator_.report({base::Severity::error, "stuck_plan", message, to_text(id_)});
          return [] {};
        });
  }
  if (hooks_.on_progress) progress_.note(step, report_step(program().tree.name(step), state.steps[step]));
}

Job Execution::tell_progress(std::vector<StepReport> reports) {
  return [this, reports = std::move(reports)]() -> Completion {
    for (const StepReport& report : reports) call_hook([&] { hooks_.on_progress(report); });
    return [this] { progress_.end_batch(); };
  };
}

Job Execution::consult(Node step) {
  return [this, step, report = report_step(program().tree.name(step), scheduler_.state().steps[step]),
          will_retry = scheduler_.will_retry(step)]() -> Completion {
    call_hook([&] { hooks_.on_failure(shared_from_this(), report, will_retry); });
    return [this, step] { scheduler_.on_consulted(step); };
  };
}

Job Execution::ask() {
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
