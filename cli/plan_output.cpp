#include <algorithm>
#include <array>

#include "base/text.hpp"
#include "cli/commands.hpp"

namespace flextx::cli {
namespace {

const char* effect_word(StepEffect effect) {
  constexpr std::array words{"none", "pending", "prepared", "committed", "undone"};
  return words.at(static_cast<std::size_t>(effect));
}

std::string describe(const StepReport& step, bool is_held, const tm::flex::StepDefinition& written = {}) {
  const std::string error = step.error.empty() ? "" : ": " + printable(step.error);
  if (step.effect == StepEffect::undone) return is_held ? "rolled back" : "compensated";
  switch (step.state) {
    case StepState::not_started: return "skipped" + error;
    case StepState::failed: return step.error.empty() && step.attempts > 0 ? "cancelled" : "failed" + error;
    case StepState::succeeded:
      return (step.effect == StepEffect::none ? "succeeded" : effect_word(step.effect)) +
             (error.empty() ? "" : ", held up" + error);
    case StepState::executing: break;
  }
  if (!written.signal.empty() && error.empty()) return "waiting for the signal '" + written.signal + "'";
  if (step.effect == StepEffect::none && step.attempts > 0)
    return "attempt " + std::to_string(step.attempts) + " failed" + error;
  // A request with an unknown outcome stays pending, also between its attempts.
  return (step.attempts > 1 ? "running, attempt " + std::to_string(step.attempts) : "running") +
         (written.run.request && !error.empty() ? "; its last failure" + error : "");
}

}  // namespace

std::string describe_step(const tm::flex::StepDefinition& written, const tm::flex::Progress& progress) {
  if (progress.standing.state == StepState::not_started && !progress.standing.declined) return "not started";
  return describe(tm::report_step(written.name, progress), progress.branch.has_value(), written);
}

std::string describe_step(const StepReport& step) {
  // A report does not say whether the step had waited prepared.
  return step.effect == StepEffect::undone ? "undone" : describe(step, false);
}

const char* to_word(PlanOutcome outcome) {
  if (outcome == PlanOutcome::undecided) return "undecided";
  return outcome == PlanOutcome::committed ? "committed" : "rolled_back";
}

std::function<void(const StepReport&)> progress_printer(Output& output, const tm::flex::Program& program) {
  std::size_t width = 0;
  for (const auto& step : program.definition.steps) width = std::max(width, step.name.size());
  return [&output, &program, width](const StepReport& step) {
    const tm::flex::Node node = program.tree.find(step.name).value();
    // A step that was cancelled is told of once it has stopped.
    if (step.state == StepState::failed && step.effect == StepEffect::pending) return;
    output.line(step.name + std::string(width + 2 - step.name.size(), ' ') +
                describe(step, program.steps[node].held, program.written(node)));
  };
}

Exit print_outcome(Output& output, const PlanReport& report) {
  std::vector<std::string> kept;
  output.start_list("steps");
  for (const StepReport& step : report.steps) {
    if (step.effect == StepEffect::committed) kept.push_back(step.name);
    output.append("steps", {{"name", step.name},
                            {"state", std::string(1, static_cast<char>(step.state))},
                            {"effect", effect_word(step.effect)},
                            {"error", step.error}});
    output.extend_last("steps", "attempts", step.attempts);
    output.extend_last("steps", "results", step.results);
  }
  output.set("name", report.name);
  output.set("id", report.id);
  output.set("outcome", to_word(report.outcome));
  output.set("reason", report.reason);
  output.set_flag("finished", report.finished);
  output.set_flag("repeated", report.repeated);
  output.set("changes", report.changes);
  output.set("attention", report.attention);

  const std::string subject =
      "Plan " + report.name + (report.repeated ? " has run before with this key, and" : "");
  if (report.committed()) {
    output.line(subject + " committed" + (report.finished && !kept.empty() ? ": " + base::join(kept) : "") +
                ".");
  } else {
    output.line(subject + (report.outcome == PlanOutcome::undecided
                               ? " is undecided."
                               : " rolled back: " + printable(report.reason)));
  }
  for (const std::string& line : report.attention) output.line("Needs attention: " + printable(line));
  if (!report.finished)
    output.line("It is not finished, and stays in the log as " + report.id +
                "; the daemon or flextx recover goes on with it.");
  if (!report.finished || !report.attention.empty()) return Exit::attention;
  return report.committed() ? Exit::done : Exit::failed;
}

}  // namespace flextx::cli
