#include "tm/flex/signals.hpp"

#include "base/text.hpp"

namespace flextx::tm::flex {
namespace {

std::string explain_earlier(const Signal& earlier, const Signal& later) {
  const std::string subject = "the signal '" + earlier.name + "'";
  if (earlier.kind == Signal::Kind::timed_out)
    return "it is too late: the wait for " + subject + " has timed out";
  return "it is too late: " + subject + " has been " +
         (earlier.kind == Signal::Kind::rejected ? "rejected" : "given") + " before" +
         (earlier.kind == later.kind ? ", with other values" : "") + ", and counts once";
}

}  // namespace

base::Refusal judge(const Program& program, const PlanState& state, const Signal& signal) {
  const auto found = program.signals.find(signal.name);
  if (found == program.signals.end()) {
    std::vector<std::string_view> known;
    for (const auto& [name, step] : program.signals) known.emplace_back(name);
    return "the plan has no signal '" + signal.name + "'" +
           (known.empty() ? "" : "; " + base::suggest(signal.name, known));
  }
  const Node step = found->second;
  const Progress& progress = state.steps[step];
  if (progress.signal)
    return *progress.signal == signal ? base::Refusal() : explain_earlier(*progress.signal, signal);
  if (state.decision.outcome != PlanOutcome::undecided) return "it is too late: the plan has been decided";
  if (progress.standing.state == StepState::failed || progress.standing.declined)
    return "it is too late: the plan has gone on without step '" + program.tree.name(step) + "'";
  if (signal.kind == Signal::Kind::timed_out) return {};

  const base::Duration timeout = program.written(step).timeout;
  if (progress.attempts > 0 && timeout.count() > 0 && signal.sent >= progress.since + timeout)
    return explain_earlier({signal.name, Signal::Kind::timed_out}, signal);
  for (const std::string& used : program.steps[step].columns) {
    if (signal.kind == Signal::Kind::given && !signal.values.contains(used))
      return "the plan uses the signal's value '" + used + "'; send it with the signal";
  }
  return {};
}

}  // namespace flextx::tm::flex
