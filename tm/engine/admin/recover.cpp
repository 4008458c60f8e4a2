// Recovery as an operator runs it, who vouches for copies of the log and waits for plans.
#include <thread>

#include "base/text.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/plans/summaries.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::tm::admin {
namespace {

using namespace std::chrono_literals;
using OnWait = std::function<void(const std::string&, base::Duration)>;

constexpr base::Duration time_between_looks = 500ms;
constexpr base::Duration time_between_news = 10s;

bool has_orphans(Coordinator& coordinator) try {
  return !coordinator.log.plans().orphans().empty();
} catch (const std::runtime_error&) {
  return false;  // the pass has reported the log
}

std::string tell_wait(const Execution& execution) {
  constexpr std::size_t most_steps = 3;
  const PlanReport plan = execution.report();
  std::vector<std::string> steps;
  for (const StepReport& step : plan.steps) {
    if (step.state != StepState::executing || steps.size() == most_steps) continue;
    steps.push_back("step '" + step.name + "', attempt " + std::to_string(step.attempts) +
                    (step.error.empty() ? "" : " (" + step.error + ")"));
  }
  const std::string subject = "plan " + plan.name + " (" + plan.id + ") ";
  if (!steps.empty()) return subject + "waits for " + base::join(steps);
  return subject + (plan.outcome == PlanOutcome::undecided ? execution.describe_progress()
                                                           : "waits for its steps to be committed or undone");
}

// The timeout of a signal is not waited for, however near it is.
bool comes_to_rest(const Execution& plan, base::Instant deadline, base::Duration longest_pause) {
  if (!plan.wait_while_busy(deadline, base::Duration::zero())) return false;
  return plan.awaits_only_signals() || plan.wait_while_busy(deadline, longest_pause);
}

// Until each is at rest, waits only for signals, or has nothing to do before the deadline.
void await_plans(Plans& owner, const std::vector<std::shared_ptr<Execution>>& plans, base::Instant deadline,
                 const OnWait& on_wait) {
  base::Instant next_news;
  for (const auto& plan : plans) {
    const auto time_left = [&] {
      return std::chrono::ceil<base::Duration>(deadline - std::chrono::steady_clock::now());
    };
    while (!comes_to_rest(*plan, std::min(deadline, base::deadline_in(time_between_looks)), time_left())) {
      if (base::has_passed(deadline)) return;
      owner.obey_commands();
      if (!base::has_passed(next_news)) continue;
      on_wait(tell_wait(*plan), time_left());
      next_news = base::deadline_in(time_between_news);
    }
  }
}

void finish_plans(Engine& engine, base::Instant deadline, const OnWait& on_wait, Recovered& done) {
  RecoveryReport& report = done.report;
  // Not before there is need, since other recovery must work on a full disk.
  engine.begin_incarnation();
  RecoveryReport left;
  const auto plans = engine.plans().adopt(left, CopiedLog::trust);
  await_plans(engine.plans(), plans, deadline, on_wait);
  engine.plans().stop();
  for (const auto& plan : plans) {
    if (plan->is_dropped()) continue;
    PlanReport& last = done.plans.emplace_back(plan->report());
    if (last.finished || !last.attention.empty()) continue;
    // That is no trouble, and may go on for days.
    if (plan->awaits_only_signals()) {
      last.reason = "it " + plan->describe_progress();
      continue;
    }
    left.left.push_back(
        {RecoveryReport::Kind::waiting_plan, last.id, "",
         tell_wait(*plan) +
             "; run flextx recover again, with a longer --wait if need be, or start the daemon"});
  }
  // The plans have let go of their branches, and may have left some.
  const RecoveryReport earlier = std::exchange(report, engine.recover(CopiedLog::trust));
  report.committed += earlier.committed;
  report.rolled_back += earlier.rolled_back;
  std::ranges::move(left.left, std::back_inserter(report.left));
}

// Recovery leaves a live process's work alone, yet must agree with `flextx list` that it needs attention.
void report_live_processes(Coordinator& coordinator, RecoveryReport& report) try {
  if (coordinator.log.other_incarnations().size() == coordinator.log.dead_incarnations().size()) return;
  const auto is_held_up = [](const Item* item) {
    return item->has_owner && item->is_in_doubt() && item->needs_attention();
  };
  const Overview before = look(coordinator);
  if (std::ranges::none_of(before.items, [&](const Item& item) { return is_held_up(&item); })) return;
  std::this_thread::sleep_for(1s);  // in which one that was only caught in its commit has ended
  for (const Item& item : look(coordinator).items) {
    if (!is_held_up(&item) || std::ranges::none_of(before.about(*item.id), is_held_up)) continue;
    using Left = RecoveryReport::Kind;
    report.left.push_back({item.kind == Kind::promised ? Left::promised : Left::undelivered, item.id_text(),
                           "",
                           "transaction " + to_text(*item.id, item.caption()) +
                               " is a live process's to finish: " + item.reason});
  }
} catch (const std::runtime_error& error) {
  report.left.push_back({RecoveryReport::Kind::log_failure, "", "", error.what()});
}

// Otherwise only the end of another plan would.
void remove_old_summaries(Coordinator& coordinator) try {
  while (expire_summaries(coordinator.log.plans(), coordinator.clock.moment())) {
  }
} catch (const std::runtime_error&) {  // Ignored: the pass has reported a log that fails.
}

}  // namespace

Recovered recover_by_hand(Engine& engine, base::Duration patience, const OnWait& on_wait) {
  Coordinator& coordinator = engine.coordinator();
  Recovered done{engine.recover(CopiedLog::trust)};
  if (has_orphans(coordinator)) finish_plans(engine, base::deadline_in(patience), on_wait, done);
  report_stuck_plans(coordinator, done.report);
  report_other_logs(coordinator, done.report);
  if (!done.report.has(RecoveryReport::Kind::log_failure)) remove_old_summaries(coordinator);
  if (!done.report.needs_attention()) report_live_processes(coordinator, done.report);
  return done;
}

}  // namespace flextx::tm::admin
