#include "tm/plans/report.hpp"

#include <array>
#include <charconv>

#include "base/text.hpp"
#include "sql/sql_type.hpp"
#include "tm/flex/rows.hpp"

namespace flextx::tm {
namespace {

using flex::Effect;

StepEffect to_public(const flex::Progress& progress) {
  switch (progress.effect) {
    case Effect::attempt: return StepEffect::pending;
    case Effect::held:
      return progress.retry_failures > 0 && progress.error.empty() ? StepEffect::committed
                                                                   : StepEffect::prepared;
    case Effect::applied:
      return progress.standing.state == StepState::succeeded || !progress.left_trace ? StepEffect::committed
                                                                                     : StepEffect::pending;
    case Effect::committed: return StepEffect::committed;
    case Effect::undone: return StepEffect::undone;
    case Effect::none: break;
  }
  return StepEffect::none;
}

struct ValueInWords {
  static constexpr std::size_t longest = 100;

  std::string operator()(std::nullptr_t) const { return "NULL"; }
  std::string operator()(std::int64_t integer) const { return std::to_string(integer); }
  std::string operator()(double real) const {
    std::array<char, 32> digits{};
    return {digits.data(), std::to_chars(digits.begin(), digits.end(), real).ptr};
  }
  std::string operator()(const std::string& text) const { return "'" + base::shorten(text, longest) + "'"; }
  std::string operator()(const Blob& blob) const { return "(" + std::to_string(blob.size()) + " bytes)"; }
};

std::string in_words(const Value& value) {
  if (!sql::is_list(value)) return std::visit(ValueInWords(), value.variant());
  std::vector<std::string> items;
  for (const Value& item : sql::items_of(value)) items.push_back(in_words(item));
  return "[" + base::shorten(base::join(items), ValueInWords::longest) + "]";
}

}  // namespace

StepReport report_step(const std::string& name, const flex::Progress& progress) {
  StepReport report{
      name,           progress.standing.state, to_public(progress), static_cast<int>(progress.attempts),
      progress.error, progress.results};
  report.results.erase(flex::rows_result);
  return report;
}

PlanReport report_plan(const TransactionId& id, const flex::Definition& definition,
                       const flex::PlanState& state) {
  PlanReport report{to_text(id), definition.name, state.decision.outcome, state.decision.reason};
  report.steps.reserve(state.steps.size());
  for (flex::Node step = 0; step < state.steps.size(); ++step)
    report.steps.push_back(report_step(definition.steps[step].name, state.steps[step]));
  report.changes = definition.changes;
  report.attention = state.decision.heuristics;
  return report;
}

bool is_unfinished(const flex::Progress& step) {
  const bool is_unwanted = step.standing.dropped || step.standing.state == StepState::failed;
  return step.effect == Effect::attempt || step.effect == Effect::held ||
         (step.effect == Effect::applied && is_unwanted);
}

bool is_stuck(const flex::Progress& progress, base::Moment now, base::Duration patience) {
  return progress.retry_failures > 0 && !progress.error.empty() && now - progress.since >= patience;
}

std::string describe_retry_failure(const TransactionId& id, const flex::Definition& definition,
                                   const flex::PlanState& state, flex::Node step, Caption caption) {
  caption.label = definition.name;
  return introduce_plan(id, std::move(caption)) + ": " + describe_retry_failure(definition, state, step);
}

std::string describe_retry_failure(const flex::Definition& definition, const flex::PlanState& state,
                                   flex::Node step) {
  const flex::Progress& progress = state.steps[step];
  const std::string subject = "step '" + definition.steps[step].name + "' ";
  if (progress.error.empty())
    return subject + "is committed; the plan stays in the log until the server proves that";
  const bool kept = state.decision.outcome == PlanOutcome::committed && !progress.standing.dropped &&
                    progress.standing.state == StepState::succeeded;
  const char* what = "has a compensation that keeps failing";
  if (progress.effect == Effect::attempt) what = "may or may not have committed";
  if (progress.effect == Effect::held) what = kept ? "has yet to commit" : "has yet to roll back";
  return subject + what + ": " + progress.error + "; remove the cause, and flextx will try again";
}

std::string introduce_plan(const TransactionId& id, Caption caption) {
  const std::string name = std::exchange(caption.label, "");
  const std::string rest = describe(caption);
  return "plan " + name + " (" + to_text(id) + (rest.empty() ? "" : ", ") + rest + ")";
}

std::string describe_parameters(const Parameters& parameters) {
  std::vector<std::string> pairs;
  for (const auto& [name, value] : parameters) pairs.push_back(name + "=" + in_words(value));
  return base::printable(base::join(pairs));
}

}  // namespace flextx::tm
