#include <charconv>
#include <iostream>

#include "cli/plan_output.hpp"

namespace flextx::cli {
namespace {

using namespace std::chrono_literals;

// With the passes before and after, the command is over within a minute.
constexpr std::chrono::seconds usual_time_for_plans = 50s;
constexpr std::chrono::seconds most_time_for_plans = 24h;

std::string branches(std::size_t count) { return count_of(count, "branch", "branches"); }

base::Duration time_for_plans(const Invocation& invocation) {
  if (!invocation.has("wait")) return usual_time_for_plans;
  const std::string text = invocation.value("wait");
  std::int64_t seconds = -1;
  std::from_chars(text.data(), text.data() + text.size(), seconds);
  if (std::to_string(seconds) != text || seconds < 1 || seconds > most_time_for_plans.count())
    throw UsageError("--wait takes a number of seconds from 1 to 86400, not '" + printable(text) + "'");
  return std::chrono::seconds(seconds);
}

Exit rehearse(tm::Coordinator& coordinator, Output& output) {
  output.start_list("actions");
  Output::Table table{{"ID", "WOULD", "REASON"}};
  bool leaves_trouble = false;
  for (const Item& item : admin::look(coordinator).items) {
    const char* const action = item.recovery_action();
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

void show_wait(const std::string& what, base::Duration time_left) {
  std::cerr << "flextx: " + printable(what) + "; it has " + to_words(time_left) + " more\n";
}

void show_plan(Output& output, const PlanReport& plan) {
  const char* const state =
      !plan.finished ? "is unfinished" : (plan.committed() ? "committed" : "rolled back");
  output.line("Plan " + plan.name + " (" + plan.id + ") " + state +
              (plan.reason.empty() ? "." : ": " + printable(plan.reason)));
  output.append(
      "plans",
      {{"id", plan.id}, {"name", plan.name}, {"outcome", to_word(plan.outcome)}, {"reason", plan.reason}});
}

void show_progress(const base::Diagnostic& told) {
  if (std::string_view(told.event) == "progress") std::cerr << "flextx: " + printable(told.message) + "\n";
}

}  // namespace

Exit recover(const Invocation& invocation) {
  const base::Duration patience = time_for_plans(invocation);
  tm::Engine engine(invocation.has("dry-run") ? invocation.settings_with_log() : invocation.settings(),
                    show_progress);
  Output& output = invocation.output;
  if (invocation.has("dry-run")) return rehearse(engine.coordinator(), output);
  const auto [report, plans] = admin::recover_by_hand(engine, patience, show_wait);
  output.start_list("plans");
  for (const PlanReport& plan : plans) show_plan(output, plan);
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
