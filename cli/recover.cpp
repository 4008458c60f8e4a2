#include <charconv>
#include <iostream>
#include <thread>

#include "base/names.hpp"
#include "cli/commands.hpp"
#include "cli/plan_output.hpp"
#include "tm/engine/admin/overview.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/admission.hpp"
#include "tm/plans/plans.hpp"
#include "tm/recovery/log_change.hpp"

namespace flextx::cli {
namespace {

using namespace std::chrono_literals;

// With the passes before and after, the command is over within a minute.
constexpr std::chrono::seconds usual_time_for_plans = 50s;
constexpr std::chrono::seconds most_time_for_plans = 24h;
constexpr base::Duration time_between_looks = 500ms;
constexpr base::Duration time_between_news = 10s;

std::string branches(std::size_t count) { return count_of(count, "branch", "branches"); }

bool has_orphans(tm::Coordinator& coordinator) try {
  return !coordinator.log.plans().orphans().empty();
} catch (const std::runtime_error&) {
  return false;  // the pass has reported the log
}

base::Duration time_for_plans(const Invocation& invocation) {
  if (!invocation.has("wait")) return usual_time_for_plans;
  const std::string text = invocation.value("wait");
  std::int64_t seconds = -1;
  std::from_chars(text.data(), text.data() + text.size(), seconds);
  if (std::to_string(seconds) != text || seconds < 1 || seconds > most_time_for_plans.count())
    throw UsageError("--wait takes a number of seconds from 1 to 86400, not '" + printable(text) + "'");
  return std::chrono::seconds(seconds);
}

std::string tell_wait(const PlanReport& plan) {
  constexpr std::size_t most_steps = 3;
  std::vector<std::string> steps;
  for (const StepReport& step : plan.steps) {
    if (step.state != StepState::executing || steps.size() == most_steps) continue;
    steps.push_back("step '" + step.name + "', attempt " + std::to_string(step.attempts) +
                    (step.error.empty() ? "" : " (" + step.error + ")"));
  }
  const char* const otherwise =
      plan.outcome == PlanOutcome::undecided ? "a condition" : "its steps to be committed or undone";
  return "plan " + plan.name + " (" + plan.id + ") waits for " +
         (steps.empty() ? otherwise : base::join(steps));
}

// Until each is at rest, or has nothing to do before the deadline.
void await_plans(tm::Plans& owner, const std::vector<std::shared_ptr<tm::Execution>>& plans,
                 base::Instant deadline) {
  base::Instant next_news;
  for (const auto& plan : plans) {
    const auto time_left = [&] {
      return std::chrono::ceil<base::Duration>(deadline - std::chrono::steady_clock::now());
    };
    while (!plan->wait_while_busy(std::min(deadline, base::deadline_in(time_between_looks)), time_left())) {
      if (base::has_passed(deadline)) return;
      owner.obey_commands();
      if (!base::has_passed(next_news)) continue;
      std::cerr << "flextx: " + printable(tell_wait(plan->report())) + "; it has " + to_words(time_left()) +
                       " more\n";
      next_news = base::deadline_in(time_between_news);
    }
  }
}

void finish_plans(tm::Engine& engine, base::Instant deadline, tm::RecoveryReport& report, Output& output) {
  // Not before there is need, since other recovery must work on a full disk.
  engine.begin_run();
  tm::RecoveryReport left;
  const auto plans = engine.plans().adopt(left, tm::Copies::trust);
  await_plans(engine.plans(), plans, deadline);
  engine.plans().stop();
  for (const auto& plan : plans) {
    if (plan->is_duplicate()) continue;
    const PlanReport last = plan->report();
    const char* const state =
        !last.finished ? "is unfinished" : (last.committed() ? "committed" : "rolled back");
    output.line("Plan " + last.name + " (" + last.id + ") " + state +
                (last.reason.empty() ? "." : ": " + printable(last.reason)));
    output.append(
        "plans",
        {{"id", last.id}, {"name", last.name}, {"outcome", to_word(last.outcome)}, {"reason", last.reason}});
    if (last.finished || !last.attention.empty()) continue;
    left.left.push_back(
        {tm::RecoveryReport::Kind::waiting_plan, last.id, "",
         tell_wait(last) +
             "; run flextx recover again, with a longer --wait if need be, or start the daemon"});
  }
  // The plans have let go of their branches, and may have left some.
  const tm::RecoveryReport earlier = std::exchange(report, engine.recover(tm::Copies::trust));
  report.committed += earlier.committed;
  report.rolled_back += earlier.rolled_back;
  std::ranges::move(left.left, std::back_inserter(report.left));
}

// Recovery leaves a live process's work alone, yet must agree with `flextx list` that it needs attention.
void report_live_processes(tm::Coordinator& coordinator, tm::RecoveryReport& report) try {
  if (coordinator.log.other_runs().size() == coordinator.log.dead_runs().size()) return;
  const auto is_held_up = [](const Item* item) {
    return item->has_owner && item->is_in_doubt() && item->needs_attention();
  };
  const Overview before = look(coordinator);
  if (std::ranges::none_of(before.items, [&](const Item& item) { return is_held_up(&item); })) return;
  std::this_thread::sleep_for(1s);  // in which one that was only caught in its commit has ended
  for (const Item& item : look(coordinator).items) {
    if (!is_held_up(&item) || std::ranges::none_of(before.about(*item.id), is_held_up)) continue;
    using Left = tm::RecoveryReport::Kind;
    report.left.push_back(
        {item.kind == Kind::promised ? Left::promised : Left::undelivered, item.id_text(), "",
         "transaction " + item.id_text() + " is a live process's to finish: " + item.reason});
  }
} catch (const std::runtime_error& error) {
  report.left.push_back({tm::RecoveryReport::Kind::log_failure, "", "", error.what()});
}

// Null for what recovery leaves as it is.
const char* action_on(const Item& item) {
  if (item.has_owner || item.kind == Kind::unconfirmed) return nullptr;
  if (item.kind == Kind::committing || (item.is_from_copy && item.is_committed())) return "commit";
  if (item.kind == Kind::aborting || item.is_from_copy) return "roll_back";
  if (item.kind == Kind::unknown_resource)
    return item.is_committed() ? "commit_in_part" : "roll_back_in_part";
  if (item.kind == Kind::promised) return "ask_superior";
  return item.plan && !tm::has_code(item.plan->definition) ? "continue" : nullptr;
}

Exit rehearse(tm::Coordinator& coordinator, Output& output) {
  output.start_list("actions");
  Output::Table table{{"ID", "WOULD", "REASON"}};
  bool leaves_trouble = false;
  for (const Item& item : look(coordinator).items) {
    const char* const action = action_on(item);
    if (action == nullptr && !item.needs_attention()) continue;
    leaves_trouble |= action == nullptr || item.kind == Kind::unknown_resource;
    table.push_back({item.id_text(), action != nullptr ? action : "leave", item.reason});
    output.append("actions", {{"id", item.id_text()},
                              {"kind", to_string(item.kind)},
                              {"would", table.back()[1]},
                              {"reason", item.reason}});
  }
  table.size() > 1 ? output.table(table, false) : output.line("There is nothing to do.");
  return leaves_trouble ? Exit::attention : Exit::done;
}

void show_progress(const base::Diagnostic& told) {
  if (std::string_view(told.event) == "progress") std::cerr << "flextx: " + printable(told.message) + "\n";
}

}  // namespace

Exit recover(const Invocation& invocation) {
  const base::Duration patience = time_for_plans(invocation);
  tm::Engine engine(invocation.has("dry-run") ? invocation.settings_with_log() : invocation.settings(),
                    show_progress);
  tm::Coordinator& coordinator = engine.coordinator();
  Output& output = invocation.output;
  if (invocation.has("dry-run")) return rehearse(coordinator, output);
  tm::RecoveryReport report = engine.recover(tm::Copies::trust);
  output.start_list("plans");
  if (has_orphans(coordinator)) finish_plans(engine, base::deadline_in(patience), report, output);
  tm::report_stuck_plans(coordinator, report);
  tm::report_other_logs(coordinator, report);
  if (!report.needs_attention()) report_live_processes(coordinator, report);

  output.line("Committed " + branches(report.committed) + " and rolled back " + branches(report.rolled_back) +
              ".");
  output.set("committed", report.committed);
  output.set("rolled_back", report.rolled_back);
  output.start_list("left");
  for (const auto& [kind, transaction, resource, message] : report.left) {
    output.line(printable(message));
    output.append("left", {{"kind", to_string(kind)},
                           {"transaction", transaction},
                           {"resource", resource},
                           {"message", message}});
  }
  if (!report.needs_attention()) output.line("Nothing needs attention.");
  return report.needs_attention() ? Exit::attention : Exit::done;
}

}  // namespace flextx::cli
