#include "tm/plans/codec.hpp"

#include <algorithm>

#include "tm/flex/rows.hpp"
#include "tm/log/archive.hpp"

namespace flextx::tm::codec {

struct SubmissionSlot {
  base::Moment submitted;
  Parameters parameters;
  std::string key;
  std::optional<flex::Submitter> submitter;
};

// These lists are the stored format.
void fields(auto& io, Is<TransactionId> auto& x) { io(x.incarnation, x.sequence); }
void fields(auto& io, Is<Retry> auto& x) { io(x.times, x.every, x.backoff); }
void fields(auto& io, Is<flex::Statement> auto& x) { io(x.sql, x.expected_rows); }
void fields(auto& io, Is<flex::CodeName> auto& x) { io(x.name, x.version); }
void fields(auto& io, Is<HttpRequest> auto& x) { io(x.endpoint, x.method, x.path, x.json, x.headers); }
void fields(auto& io, Is<flex::StepBody> auto& x) {
  io(x.statements, x.code);
  if (io.is_extended()) io(x.request);
}
void fields(auto& io, Is<flex::DependencyDefinition> auto& x) { io(x.step, x.kind, x.on); }
void fields(auto& io, Is<flex::ConstraintDefinition> auto& x) { io(x.when, x.enable); }
void fields(auto& io, Is<flex::StepDefinition> auto& x) {
  io(x.name, x.parent, x.instead_of, x.resource, x.run, x.compensate, x.vital, x.after_success,
     x.after_failure);
  io(x.when, x.wait, x.timeout, x.retry, x.accept, x.closed, x.withdrawn);
  if (io.is_extended()) io(x.signal, x.for_each);
}
void fields(auto& io, Is<flex::Definition> auto& x) {
  io(x.name, x.accept, x.in_turn, x.timeout, x.defaults, x.steps, x.dependencies, x.constraints, x.changes);
}
void fields(auto& io, Is<flex::PreparedBranch> auto& x) { io(x.transaction, x.prepare_token); }
void fields(auto& io, Is<flex::Signal> auto& x) { io(x.name, x.kind, x.values, x.sent); }
void fields(auto& io, Is<flex::Submitter> auto& x) { io(x.transaction, x.marked, x.resources); }
void fields(auto& io, Is<flex::Progress> auto& x) {
  io(x.standing.state, x.standing.declined, x.standing.dropped, x.effect, x.left_trace, x.attempts,
     x.failures);
  io(x.retry_failures, x.since, x.due, x.error, x.results, x.branch);
  if (io.is_extended()) io(x.signal, x.rows_sent);
}
void fields(auto& io, Is<SubmissionSlot> auto& x) {
  io(x.submitted, x.parameters, x.key);
  if (io.is_extended()) io(x.submitter);
}
void fields(auto& io, Is<flex::PlanDecision> auto& x) { io(x.outcome, x.reason, x.heuristics); }
void fields(auto& io, Is<StepReport> auto& x) {
  io(x.name, x.state, x.effect, x.attempts, x.error, x.results);
}
void fields(auto& io, Is<PlanReport> auto& x) {
  io(x.id, x.name, x.outcome, x.reason, x.finished, x.steps, x.changes, x.attention);
}
void fields(auto& io, Is<PlanSummary> auto& x) { io(x.ended, x.key, x.origin, x.parameters, x.report); }

namespace {

constexpr std::uint32_t definition_slot = 0;
constexpr std::uint32_t submission_slot = 1;
constexpr std::uint32_t decision_slot = 2;
constexpr std::uint32_t first_step_slot = 3;

template <class T>
T decode(std::string_view bytes) {
  T value{};
  Reader::read_with_types(bytes, value);
  return value;
}

flex::Progress read_progress(std::string_view bytes) {
  flex::Progress progress;
  Reader in(bytes);
  in(progress);
  if (!in.done()) {
    // Without values, what follows cannot be their types.
    std::string whole;
    if (progress.results.empty()) in(whole);
    progress = decode<flex::Progress>(whole.empty() ? bytes : whole);
  }
  const bool is_known =
      std::string_view("NESF").find(static_cast<char>(progress.standing.state)) != std::string_view::npos &&
      progress.effect >= flex::Effect::none && progress.effect <= flex::Effect::undone;
  if (!is_known || (progress.effect == flex::Effect::held && !progress.branch))
    throw base::Malformed("a step is in an unknown state");
  return progress;
}

}  // namespace

void put_definition(Slots& slots, const flex::Definition& definition) {
  slots[definition_slot] =
      Writer()
          .extend_if(std::ranges::any_of(definition.steps, &flex::StepDefinition::is_extended))(definition)
          .take();
}

void put_submission(Slots& slots, const flex::PlanState& state, const std::string& key) {
  slots[submission_slot] = Writer()
                               .extend_if(state.submitter.has_value())(
                                   SubmissionSlot{state.submitted, state.parameters, key, state.submitter})
                               .take();
}

void put_plan_decision(Slots& slots, const flex::PlanDecision& decision, const std::string& origin) {
  slots[decision_slot] = origin.empty() ? Writer()(decision).take() : Writer()(decision, origin).take();
}

// Release 1.0 reads the progress of every plan before it rolls any branch back. So what it could not read
// follows its last field, as an archive of its own.
void put_progress(Slots& slots, flex::Node step, const flex::Progress& progress,
                  const flex::StepDefinition& written) {
  std::string& slot = slots[first_step_slot + static_cast<std::uint32_t>(step)];
  if (!written.is_extended() && !progress.signal && progress.rows_sent == 0 &&
      !progress.results.contains(flex::rows_result)) {
    slot = Writer()(progress).take();
    return;
  }
  flex::Progress outline = progress;
  outline.results.clear();
  slot = Writer()(outline, Writer().extend_if(true)(progress).take()).take();
}

Slots slots_of(const flex::Definition& definition, const flex::PlanState& state, const std::string& key,
               const std::string& origin) {
  Slots slots;
  put_definition(slots, definition);
  put_submission(slots, state, key);
  if (!origin.empty()) put_plan_decision(slots, state.decision, origin);
  return slots;
}

StoredPlan read_plan(const Slots& slots) {
  if (!slots.contains(definition_slot) || !slots.contains(submission_slot))
    throw base::Malformed("its definition is missing");
  auto [submitted, parameters, key, submitter] = decode<SubmissionSlot>(slots.at(submission_slot));
  StoredPlan plan{decode<flex::Definition>(slots.at(definition_slot)),
                  {submitted, std::move(parameters)},
                  std::move(key)};
  plan.state.submitter = std::move(submitter);
  if (slots.contains(decision_slot))
    plan.state.decision = decode<flex::PlanDecision>(slots.at(decision_slot));
  plan.state.steps.resize(plan.definition.steps.size());
  for (auto slot = slots.lower_bound(first_step_slot); slot != slots.end(); ++slot) {
    if (slot->first - first_step_slot >= plan.state.steps.size())
      throw base::Malformed("it has a step too many");
    plan.state.steps[slot->first - first_step_slot] = read_progress(slot->second);
  }
  return plan;
}

std::string_view definition_bytes(const Slots& slots) { return slots.at(definition_slot); }

std::string read_origin(const Slots& slots) {
  std::string origin;
  if (!slots.contains(decision_slot)) return origin;
  Reader in(slots.at(decision_slot));
  flex::PlanDecision decision;
  in(decision);
  if (!in.done()) in(origin);
  return origin;
}

bool has_committed(const Slots& plan) {
  return plan.contains(decision_slot) &&
         decode<flex::PlanDecision>(plan.at(decision_slot)).outcome == PlanOutcome::committed;
}

std::set<TransactionId> held_transactions(const StoredPlans& plans) {
  std::set<TransactionId> held;
  for (const auto& [plan, slots] : plans) {
    for (auto slot = slots.lower_bound(first_step_slot); slot != slots.end(); ++slot) {
      const flex::Progress progress = read_progress(slot->second);
      if (progress.effect == flex::Effect::held) held.insert(progress.branch->transaction);
    }
  }
  return held;
}

std::string encode(const Parameters& values) { return Writer()(values).take(); }
std::string encode_without_types(const Parameters& values) {
  return Writer(Writer::Types::omitted)(values).take();
}
Parameters decode_values(std::string_view bytes) { return decode<Parameters>(bytes); }

std::string encode(const flex::Signal& signal) { return Writer()(signal).take(); }
flex::Signal decode_signal(std::string_view bytes) {
  auto signal = decode<flex::Signal>(bytes);
  if (signal.kind < flex::Signal::Kind::given || signal.kind > flex::Signal::Kind::timed_out)
    throw base::Malformed("a signal was sent by a newer flextx");
  return signal;
}

std::string encode(const PlanReport& report) { return Writer(Writer::Types::advisory)(report).take(); }
PlanReport decode_report(std::string_view bytes) { return decode<PlanReport>(bytes); }

std::string encode(const PlanSummary& summary) { return Writer(Writer::Types::advisory)(summary).take(); }
PlanSummary decode_summary(std::string_view bytes) { return decode<PlanSummary>(bytes); }

}  // namespace flextx::tm::codec
