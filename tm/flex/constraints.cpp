#include "tm/flex/constraints.hpp"

namespace flextx::tm::flex {
namespace {

using Kind = Condition::Kind;

Condition join(Kind kind, std::vector<Condition> operands) {
  return operands.size() == 1 ? std::move(operands.front()) : Condition{kind, 0, std::move(operands)};
}

}  // namespace

Condition occurs(Event event) { return {Kind::occurs, event}; }
Condition never(Event event) { return {Kind::never, event}; }
Condition all_of(std::vector<Condition> operands) { return join(Kind::all, std::move(operands)); }
Condition any_of(std::vector<Condition> operands) { return join(Kind::any, std::move(operands)); }

Condition negate(Condition condition) {
  switch (condition.kind) {
    case Kind::occurs: condition.kind = Kind::never; break;
    case Kind::never: condition.kind = Kind::occurs; break;
    case Kind::all: condition.kind = Kind::any; break;
    case Kind::any: condition.kind = Kind::all; break;
  }
  for (Condition& operand : condition.operands) operand = negate(std::move(operand));
  return condition;
}

ConstraintGraph::ConstraintGraph(std::size_t events, const std::vector<Constraint>& constraints,
                                 const std::vector<Abbreviation>& abbreviations)
    : wires_(events + abbreviations.size()), awaited_(events) {
  for (const Constraint& constraint : constraints) {
    gates_.push_back({true, 1, std::nullopt, constraint.enable, constraint.waits});
    if (constraint.waits) ++awaited_[constraint.enable];
  }
  for (Index i = 0; i < constraints.size(); ++i) connect(constraints[i].when, i);
  for (auto event = static_cast<Event>(events); const auto& [last, earlier, join] : abbreviations) {
    const auto gate = static_cast<Index>(gates_.size());
    gates_.push_back({join == Kind::all, earlier ? 2U : 1U, std::nullopt, event++, false, true});
    if (earlier) connect(occurs(*earlier), gate);
    connect(last, gate);
  }
}

void ConstraintGraph::connect(const Condition& condition, Index output) {
  if (condition.kind == Kind::occurs || condition.kind == Kind::never)
    return wires_[condition.event].push_back({output, condition.kind == Kind::never});
  const auto gate = static_cast<Index>(gates_.size());
  gates_.push_back({condition.kind == Kind::all, static_cast<Index>(condition.operands.size()), output});
  for (const Condition& operand : condition.operands) connect(operand, gate);
}

Evaluator::Evaluator(const ConstraintGraph& graph)
    : graph_(&graph), cells_((4 * graph.wires_.size()) + (2 * graph.gates_.size())) {
  for (Index gate = 0; gate < graph.gates_.size(); ++gate) {
    if (graph.gates_[gate].inputs == 0) fire(gate, graph.gates_[gate].needs_all);
  }
  record_abbreviations();
}

bool Evaluator::is_enabled(Event event) const {
  return bars(event) == 0 && count(event, Tally::satisfied) == graph_->awaited_[event];
}

bool Evaluator::is_false(std::size_t constraint) const {
  return cells_[cell(static_cast<Index>(constraint), false)] > 0;
}

void Evaluator::settle(Event event, bool occurred) {
  if (is_settled(event)) return;
  news_.push_back(event);
  record(event, occurred);
  record_abbreviations();
}

void Evaluator::record_abbreviations() {
  while (!unrecorded_.empty()) {
    const auto [event, occurred] = unrecorded_.back();
    unrecorded_.pop_back();
    record(event, occurred);
  }
}

void Evaluator::record(Event event, bool occurred) {
  increment(cell(event, occurred ? Tally::occurred : Tally::ruled_out));
  for (const ConstraintGraph::Wire& wire : graph_->wires_[event]) feed(wire.gate, occurred != wire.inverted);
}

// One false input decides "all" and one true input decides "any". The other result takes every input.
void Evaluator::feed(Index gate, bool value) {
  const ConstraintGraph::Gate& wiring = graph_->gates_[gate];
  if (increment(cell(gate, value)) == (value == wiring.needs_all ? wiring.inputs : 1)) fire(gate, value);
}

void Evaluator::fire(Index gate, bool value) {
  const ConstraintGraph::Gate& wiring = graph_->gates_[gate];
  if (wiring.output) return feed(*wiring.output, value);
  if (wiring.is_abbreviated) return void(unrecorded_.emplace_back(wiring.event, value));
  if (value && !wiring.waits) return;
  increment(cell(wiring.event, value ? Tally::satisfied : Tally::bars));
  news_.push_back(wiring.event);
}

std::uint32_t Evaluator::increment(std::size_t cell) {
  trail_.push_back(static_cast<std::uint32_t>(cell));
  return ++cells_[cell];
}

std::optional<Event> Evaluator::take_news() {
  if (news_taken_ < news_.size()) return news_[news_taken_++];
  go_back(checkpoint());
  return std::nullopt;
}

void Evaluator::go_back(std::size_t checkpoint) {
  for (; trail_.size() > checkpoint; trail_.pop_back()) --cells_[trail_.back()];
  news_.clear();
  news_taken_ = 0;
}

}  // namespace flextx::tm::flex
