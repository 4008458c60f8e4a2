#include "tm/flex/signals.hpp"

#include <algorithm>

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

// A step that is skipped has no record of that. It follows from what has become of the others.
bool is_passed_over(const Program& program, const PlanState& state, Node step) {
  if (state.steps[step].standing.state == StepState::executing) return false;
  std::vector<Standing> standings(state.steps.size());
  std::ranges::transform(state.steps, standings.begin(), &Progress::standing);
  return Marking(program, standings).is_doomed(step);
}

// Null for a step that is in no group.
const StepDefinition* group_of(const Definition& definition, const StepDefinition& step) {
  const std::string& name = step.instead_of.empty() ? step.parent : step.instead_of;
  if (name.empty()) return nullptr;
  const auto found = std::ranges::find(definition.steps, name, &StepDefinition::name);
  if (found == definition.steps.end()) return nullptr;
  return step.instead_of.empty() ? &*found : group_of(definition, *found);
}

}  // namespace

std::optional<base::Moment> deadline_of(const Definition& definition, const PlanState& state, Node step) {
  std::optional<base::Moment> first;
  const auto limit = [&](base::Moment start, base::Duration timeout) {
    if (timeout.count() > 0) first = std::min(start + timeout, first.value_or(base::Moment::max()));
  };
  limit(state.submitted, definition.timeout);
  for (const StepDefinition* at = &definition.steps[step]; at != nullptr; at = group_of(definition, *at)) {
    const Progress& progress = state.steps[static_cast<Node>(at - definition.steps.data())];
    if (progress.standing.state == StepState::executing) limit(progress.since, at->timeout);
  }
  return first;
}

base::Refusal judge(const Program& program, const PlanState& state, const Signal& signal) {
  const auto found = program.signals.find(signal.name);
  if (found == program.signals.end()) {
    std::vector<std::string_view> known;
    known.reserve(program.signals.size());
    for (const auto& [name, step] : program.signals) known.emplace_back(name);
    return "the plan has no signal '" + signal.name + "'" +
           (known.empty() ? "" : "; " + base::suggest(signal.name, known));
  }
  const Node step = found->second;
  const Progress& progress = state.steps[step];
  if (progress.signal)
    return *progress.signal == signal ? base::Refusal() : explain_earlier(*progress.signal, signal);
  if (state.decision.outcome != PlanOutcome::undecided) return "it is too late: the plan has been decided";
  if (is_passed_over(program, state, step))
    return "it is too late: the plan has gone on without step '" + program.tree.name(step) + "'";
  if (signal.kind == Signal::Kind::timed_out) return {};

  if (const auto deadline = deadline_of(program.definition, state, step);
      deadline && signal.sent >= *deadline)
    return explain_earlier({signal.name, Signal::Kind::timed_out}, signal);
  for (const std::string& used : program.steps[step].columns) {
    if (signal.kind == Signal::Kind::given && !signal.values.contains(used))
      return "the plan uses the signal's value '" + used + "'; send it with the signal";
  }
  return {};
}

}  // namespace flextx::tm::flex
