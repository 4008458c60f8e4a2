// The jobs of a running plan. Each is made under the plan's lock, and takes along what it will
// need.
#include "tm/flex/uses.hpp"
#include "tm/plans/attempt.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/execution.hpp"
#include "tm/plans/http_step.hpp"
#include "tm/plans/signals.hpp"

namespace flextx::tm {
namespace {

using flex::Effect;
using flex::Node;

constexpr std::size_t most_heuristics_kept = 20;
constexpr base::Duration shortest_pause_between_looks(
    50);  // at what another plan or a transaction has yet to do
constexpr base::Duration longest_pause_between_looks(2000);

// Better to fail now than to commit and leave a compensation that can never run.
Parameters results_to_keep(Yield yield, const std::set<std::string>& columns) {
  Parameters& results = yield.results;
  results.erase(flex::rows_result);
  if (columns.contains(flex::rows_result)) {
    if (yield.rows.size() > flex::most_rows)
      throw MayHaveHappened("it returned over 10,000 rows, which is too many for for_each; return fewer");
    results[flex::rows_result] = flex::pack(yield.rows);
  }
  for (const std::string& column : columns) {
    if (!results.contains(column))
      throw MayHaveHappened("the plan uses its result '" + column + "', but it returned no such column");
  }
  try {
    if (!results.empty() && codec::encode(results).size() > Attempt::largest_results)
      throw Error("its results exceed 1 MiB; return less");
  } catch (const Error& error) {
    throw MayHaveHappened(error.what());
  }
  return std::move(results);
}

// Empty unless the plan takes the first of several rows for all of them.
std::string warn_of_rows(const flex::Program& program, Node step, const Yield& yield) {
  const std::string& name = program.tree.name(step);
  const auto warning = [&](const std::string& column, const std::string& cure) {
    return "step '" + name + "' returned several rows, and :" + name + "." + column + " is only the first; " +
           cure;
  };
  for (const std::string& column : program.steps[step].columns) {
    if (yield.cut_short.contains(column))
      return warning(column, "have it return one row for each that it goes through");
    if (yield.first_of_several.contains(column) && program.steps[step].single.contains(column))
      return warning(column, "give the step that uses it for_each = \"" + name + "\", or return one row");
  }
  return "";
}

Scope plain_scope(const flex::Program& program, const flex::PlanState& state, Node step,
                  const flex::StepBody& work) {
  Scope scope{flex::scope_of(program, state, step, work)};
  if (!program.written(step).for_each.empty()) scope.rows = flex::rows_for(program, state, step);
  if (&work == &program.written(step).run) scope.columns = program.steps[step].columns;
  scope.may_have_happened = state.steps[step].left_trace;
  return scope;
}

// Whether a compensation cannot be sent without the replies that its step never got.
bool lacks_replies(const flex::Program& program, const flex::Progress& progress, Node step) {
  const flex::StepDefinition& written = program.written(step);
  if (!written.run.request || !progress.left_trace || !progress.results.empty()) return false;
  return !written.for_each.empty() || std::ranges::any_of(program.steps[step].reads, [&](Node source) {
    return program.tree.primary(source) == program.tree.primary(step);
  });
}

// Gets those replies, and gives the compensation a row for each request that has been carried out.
void complete_scope(Attempt& attempt, const flex::Program& program, flex::PlanState state, Node step,
                    Scope& scope) {
  const flex::StepDefinition& written = program.written(step);
  flex::Rows replies = attempt.repeat(written.run, plain_scope(program, state, step, written.run));
  Parameters& results = state.steps[step].results = replies.empty() ? Parameters() : replies.front();
  results[flex::rows_result] = flex::pack(replies);
  Scope whole = plain_scope(program, state, step, written.compensate);
  scope.values = std::move(whole.values);
  scope.rows = std::move(whole.rows);
  if (scope.rows || replies.empty()) (scope.rows ? *scope.rows : scope.rows.emplace()).resize(replies.size());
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
      const bool runs_once = commits_early && !scope.rows;
      runs_once ? attempt->begin_for(program->written(step).run) : attempt->begin(commits_early);
      // No marker can stop such a step, so this is the last chance.
      if (program->is_outside(step)) journal->require_ownership();
      Yield yield = attempt->run(program->written(step).run, scope);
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
      return end_failed_attempt(step, *attempt, error.what(), error.may_have_happened(), error.advice());
    } catch (const MayHaveHappened& error) {
      return end_failed_attempt(step, *attempt, error.what(), program->is_outside(step));
    } catch (const std::exception& error) {
      return end_failed_attempt(step, *attempt, error.what(), false);
    }
    attempt->roll_back();
    return [this, step] {
      attempts_.erase(step);
      scheduler_.on_lost_reply(step, "it has committed before");
    };
  };
}

Completion Execution::end_failed_attempt(Node step, Attempt& attempt, const std::string& reason,
                                         bool left_trace, flex::Advice advice) {
  return [this, step, reason, left_trace, advice, result = attempt.roll_back().result] {
    attempts_.erase(step);
    note_heuristic(result);
    // An attempt that was cut short by the end of the process is no failure of the step.
    if (!halted_) scheduler_.on_failure(step, reason, left_trace, advice);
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
  const Heuristic heuristic{
      .transaction = id_,
      .resource = program().tree.name(step),
      .outcome = has_succeeded ? Outcome::mixed : Outcome::hazard,
      .detail = "step '" + program().tree.name(step) +
                (has_succeeded ? "' has happened" : "' may have happened") +
                " and is not wanted, but has no compensation; undo it by hand, and then run flextx forget",
      .caption = caption()};
  return [this, step, heuristic]() -> Completion {
    try {
      coordinator_.log.record(heuristic);
    } catch (const std::runtime_error& error) {
      return [this, step, reason = std::string(error.what())] { scheduler_.on_retry_failure(step, reason); };
    }
    coordinator_.report({base::Severity::error, "heuristic",
                         introduce_plan(id_, heuristic.caption) + ": " + heuristic.detail, to_text(id_)});
    return [this, step, detail = heuristic.detail] {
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

// ----- Signals

// A timeout goes through the log like any signal, so that the two cannot both count.
Job Execution::expire(Node step) {
  return [this, step,
          own = flex::Signal{program().written(step).signal,
                             flex::Signal::Kind::timed_out,
                             {},
                             coordinator_.clock.moment()}]() -> Completion {
    try {
      const bool is_first = post_signal(coordinator_.log, id_, own);
      const std::optional<flex::Signal> earlier =
          is_first ? std::nullopt : find_signal(coordinator_.log, id_, own.name);
      if (!is_first && !earlier) return [this, step] { scheduler_.on_expired(step); };
      return [this, step, own, earlier] {
        log_trouble_.clear();
        if ((!earlier || take(*earlier)) && take(own)) cursor_.defer(erase_note_of(own));
        scheduler_.on_expired(step);
      };
    } catch (const std::runtime_error& error) {
      return [this, step, reason = std::string(error.what())] { on_log_trouble(reason, expire(step)); };
    }
  };
}

// Once the plan's own records have it. That tells its sender that it counts.
Job Execution::erase_note_of(const flex::Signal& signal) {
  return [this, signal]() -> Completion {
    try {
      erase_signal(coordinator_.log, id_, signal);
    } catch (const std::runtime_error& error) {
      return [this, signal, reason = std::string(error.what())] {
        on_log_trouble(reason, erase_note_of(signal));
      };
    }
    return [this, signal] {
      log_trouble_.clear();
      erasing_.erase(signal.name);
    };
  };
}

// ----- The transaction that has submitted the plan

// The marker tells whether it has committed. Its other branches have to be finished too, or the plan's steps
// could miss what it has written.
Job Execution::inquire_submitter() {
  return [this, submitter = scheduler_.state().submitter.value(), since = last_look_]() -> Completion {
    Attempt attempt(coordinator_, settings_, submitter.marked, submission_key(id_),
                    coordinator_.resources.server_wait());
    try {
      attempt.begin(true);
      const bool has_committed = !attempt.mark({});
      if (has_committed) attempt.confirm();
      const Transaction::Result result = (has_committed ? attempt.commit() : attempt.roll_back()).result;
      if (has_committed && result.outcome != Outcome::committed) throw Error(result.reason);
      const bool is_in_doubt =
          has_committed && std::ranges::any_of(submitter.resources, [&](const std::string& resource) {
            return may_be_prepared(coordinator_, {resource, {submitter.transaction}, since});
          });
      return [this, has_committed, is_in_doubt] {
        log_trouble_.clear();
        last_look_ = coordinator_.clock.now();
        if (is_in_doubt) return look_again(inquire_submitter());
        start_ = has_committed ? Start::allowed : Start::never;
      };
    } catch (const std::exception& error) {
      attempt.roll_back();
      return [this, reason = with_name(submitter.marked, error.what())] {
        on_trouble("waiting_plan", "it is known whether its transaction has committed: " + reason,
                   inquire_submitter());
      };
    }
  };
}

void Execution::look_again(Job job) {
  const auto waited = std::chrono::ceil<base::Duration>(coordinator_.clock.now() - enrolled_);
  postponed_.push_back(std::move(job));
  if (!halted_)
    set_alarm(coordinator_.clock.moment() +
              std::clamp(waited / 10, shortest_pause_between_looks, longest_pause_between_looks));
}

// ----- The key

IdempotencyRecord Execution::own_claim() const {
  const std::string request =
      program().definition.name + codec::encode_without_types(scheduler_.state().parameters);
  return {id_, std::string(to_bytes(name_uuid(request)))};
}

// Only a plan that its caller still waits for may take the key. One that has been recovered without it was
// never acknowledged, and another may have run in its place so long ago that the key has expired.
Job Execution::claim_key() {
  return [this, own = own_claim(),
          may_take = !is_recovered_ && claim_.state == KeyClaim::State::unclaimed]() -> Completion {
    try {
      PlanStore& store = coordinator_.log.plans();
      const std::optional<IdempotencyRecord> claim =
          may_take ? store.claim(claim_.key, own) : store.find_claim(claim_.key);
      std::optional<PlanReport> report;
      if (claim && !claim->report.empty()) report = codec::decode_report(claim->report);
      return [this, claim, own, report] { on_claim(claim, own, report); };
    } catch (const std::exception& error) {
      return [this, reason = std::string(error.what())] { on_log_trouble(reason, claim_key()); };
    }
  };
}

void Execution::on_claim(const std::optional<IdempotencyRecord>& claim, const IdempotencyRecord& own,
                         std::optional<PlanReport> report) {
  log_trouble_.clear();
  claim_.state = claim && claim->plan == id_ ? KeyClaim::State::held : KeyClaim::State::taken;
  if (claim_.state == KeyClaim::State::held) return;
  if (!claim || is_recovered_) {
    claim_.refusal =
        "the key '" + claim_.key + "' was removed from the log while the plan waited for it; nothing was run";
  } else if (claim->digest != own.digest) {
    claim_.refusal = "the key '" + claim_.key + "' belongs to plan " + to_text(claim->plan) +
                     ", which has another name or other parameters; nothing was run";
  } else if (report) {
    claim_.earlier = std::move(report);
    claim_.earlier->repeated = true;
  } else if (start_ == Start::elsewhere) {
    claim_.earlier = {.id = to_text(claim->plan), .name = program().definition.name, .repeated = true};
  } else {
    look_again(claim_key());
  }
}

Job Execution::publish_report() {
  claim_.published = KeyClaim::Published::under_way;
  const bool is_over = scheduler_.is_over();
  IdempotencyRecord claim = own_claim();
  claim.report = codec::encode(report_locked());
  if (is_over) claim.expires = coordinator_.clock.moment() + settings_.key_retention;
  return [this, claim, is_over]() -> Completion {
    try {
      coordinator_.log.plans().update_claim(claim_.key, claim);
    } catch (const std::exception& error) {
      return [this, reason = std::string(error.what())] {
        on_log_trouble(reason,
                       [this] { return [this] { claim_.published = KeyClaim::Published::nothing; }; });
      };
    }
    try {
      coordinator_.log.plans().expire_claims(coordinator_.clock.moment());
    } catch (const std::exception& error) {
      coordinator_.report({base::Severity::warning, "log_failure",
                           std::string("old keys stay in the log for now: ") + error.what(), to_text(id_)});
    }
    return [this, is_over] {
      log_trouble_.clear();
      claim_.published = is_over ? KeyClaim::Published::final : KeyClaim::Published::interim;
    };
  };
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
  if (!scheduler_.is_stuck(step) || state.steps[step].error.empty()) {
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
