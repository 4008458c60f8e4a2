#include "tm/plans/report.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <ctime>

#include "base/text.hpp"
#include "sql/sql_type.hpp"
#include "tm/flex/rows.hpp"
#include "tm/flex/signals.hpp"

namespace flextx::tm {
namespace {

using flex::Effect;

constexpr std::uint32_t failures_that_need_attention = 5;
constexpr std::size_t most_steps_told = 3;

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

bool awaits_signal(const flex::StepDefinition& written, const flex::Progress& progress) {
  return !written.signal.empty() && progress.standing.state == StepState::executing && !progress.signal;
}

bool awaits_condition(const flex::Progress& progress) {
  return progress.standing == flex::Standing() && progress.since != base::Moment();
}

// A group only waits for its steps, and a prepared step that is wanted only for the decision.
bool has_work_left(const flex::StepDefinition& written, const flex::Progress& progress) {
  if (progress.standing.state == StepState::executing) return !written.run.empty() || progress.signal;
  const bool is_wanted = progress.standing.state == StepState::succeeded && !progress.standing.dropped;
  return awaits_condition(progress) || (!is_wanted && is_unfinished(progress));
}

std::string describe_wait(const flex::Definition& definition, const flex::PlanState& state, flex::Node step) {
  const std::optional<base::Moment> end = end_of_wait(definition, state, step);
  return "the signal '" + definition.steps[step].signal + "'" + (end ? " until " + to_rfc3339(*end) : "");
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

// The log does not say when the first attempt failed, so the plan's age has to stand for that.
bool keeps_failing(const flex::Definition& definition, const flex::PlanState& state, flex::Node step,
                   base::Moment now, base::Duration patience) {
  const flex::Progress& progress = state.steps[step];
  return definition.steps[step].retries_forever() && progress.standing.state == StepState::executing &&
         progress.failures >= failures_that_need_attention && now - state.submitted >= patience;
}

bool is_stuck(const flex::Definition& definition, const flex::PlanState& state, flex::Node step,
              base::Moment now, base::Duration patience) {
  return is_stuck(state.steps[step], now, patience) || keeps_failing(definition, state, step, now, patience);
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
  if (progress.retry_failures == 0 && progress.standing.state == StepState::executing) {
    return subject + "retries for ever, and has failed " + std::to_string(progress.failures) +
           " times: " + progress.error + "; remove the cause, and flextx will try again";
  }
  if (progress.error.empty())
    return subject + "is committed; the plan stays in the log until the server proves that";
  const bool kept = state.decision.outcome == PlanOutcome::committed && !progress.standing.dropped &&
                    progress.standing.state == StepState::succeeded;
  const char* what = "has a compensation that keeps failing";
  if (progress.effect == Effect::attempt) what = "may or may not have committed";
  if (progress.effect == Effect::held) what = kept ? "has yet to commit" : "has yet to roll back";
  return subject + what + ": " + progress.error + "; remove the cause, and flextx will try again" +
         (definition.steps[step].run.request
              ? ", or undo the step by hand and run flextx retry with --compensate none"
              : "");
}

bool awaits_its_transaction(const flex::PlanState& state) {
  const auto is_untouched = [](const flex::Progress& step) {
    return step.standing == flex::Standing() && step.since == base::Moment();
  };
  return state.submitter && state.decision.outcome == PlanOutcome::undecided &&
         std::ranges::all_of(state.steps, is_untouched);
}

bool awaits_only_signals(const flex::Definition& definition, const flex::PlanState& state) {
  bool waits = false;
  for (flex::Node step = 0; step < state.steps.size(); ++step) {
    if (has_work_left(definition.steps[step], state.steps[step])) return false;
    waits |= awaits_signal(definition.steps[step], state.steps[step]);
  }
  return waits && state.decision.outcome == PlanOutcome::undecided;
}

std::string describe_progress(const flex::Definition& definition, const flex::PlanState& state) {
  if (awaits_its_transaction(state))
    return "waits for its transaction " + to_text(state.submitter->transaction);
  const bool is_decided = state.decision.outcome != PlanOutcome::undecided;
  std::vector<std::string> busy;
  std::vector<std::string> waits;
  for (flex::Node step = 0; step < state.steps.size(); ++step) {
    const flex::StepDefinition& written = definition.steps[step];
    const flex::Progress& progress = state.steps[step];
    const bool is_busy =
        progress.standing.state == StepState::executing || (is_decided && is_unfinished(progress));
    if (awaits_signal(written, progress)) {
      if (waits.size() < most_steps_told) waits.push_back(describe_wait(definition, state, step));
    } else if (is_busy && busy.size() < most_steps_told) {
      busy.push_back(written.name + (progress.error.empty() ? "" : " (" + progress.error + ")"));
    }
  }
  std::vector<std::string> parts;
  if (!busy.empty() && !awaits_only_signals(definition, state)) parts.push_back("is at " + base::join(busy));
  if (!waits.empty()) parts.push_back("waits for " + base::join(waits));
  if (!parts.empty()) return base::join(parts, ", and ");
  const bool is_new = std::ranges::all_of(
      state.steps, [](const flex::Progress& step) { return step.since == base::Moment(); });
  return is_new ? "has yet to begin" : "waits for a condition";
}

std::optional<base::Moment> end_of_wait(const flex::Definition& definition, const flex::PlanState& state,
                                        flex::Node step) {
  if (!awaits_signal(definition.steps[step], state.steps[step])) return std::nullopt;
  return flex::deadline_of(definition, state, step);
}

std::string to_rfc3339(base::Moment moment) {
  const std::time_t seconds = std::chrono::floor<std::chrono::seconds>(moment).time_since_epoch().count();
  std::tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 40> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", &parts)};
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
