#include "tm/flex/program.hpp"

#include "base/text.hpp"
#include "tm/flex/marking.hpp"

namespace flextx::tm::flex {
namespace {

using Vertices = std::vector<std::size_t>;

// Each costs a pass over the plan. The analysis finds what is missed beyond them.
constexpr std::size_t most_pairs_checked = 500;

std::size_t vertex_of(const Program& program, Event event) {
  if (event >= program.first_abbreviation())
    return Program::start_vertex(program.root() + 1) + (event - program.first_abbreviation());
  const Node node = node_of(event);
  return event == begin_of(node) ? Program::start_vertex(node) : Program::end_vertex(node);
}

std::vector<Vertices> order_of_events(const Program& program) {
  std::vector<Vertices> followers((2 * (program.root() + 1)) + program.abbreviations.size());
  const auto order = [&](const Condition& before, Event after) {
    before.for_each_event(
        [&](Event event) { followers[vertex_of(program, event)].push_back(vertex_of(program, after)); });
  };
  for (Node node = 0; node <= program.root(); ++node)
    followers[Program::start_vertex(node)].push_back(Program::end_vertex(node));
  for (const Constraint& constraint : program.constraints) {
    if (!constraint.waits || constraint.enable == commit_of(node_of(constraint.enable))) continue;
    order(constraint.when, constraint.enable);
  }
  for (Event event = program.first_abbreviation(); const Abbreviation& abbreviation : program.abbreviations) {
    order(occurs(abbreviation.earlier.value_or(begin_of(program.root()))), event);
    order(abbreviation.last, event++);
  }
  return followers;
}

[[noreturn]] void refuse_cycle(const Program& program, const Vertices& unmet) {
  // Each vertex that is left waits for another that is left, so going backwards must come round.
  Vertices cause(unmet.size());
  std::size_t at = 0;
  for (std::size_t vertex = 0; vertex < unmet.size(); ++vertex) {
    if (unmet[vertex] == 0) continue;
    for (const std::size_t follower : program.followers[vertex]) cause[follower] = vertex;
    at = vertex;
  }
  for (std::size_t hops = 0; hops < unmet.size(); ++hops) at = cause[at];
  while (!program.is_step_vertex(at)) at = cause[at];

  std::vector<std::string_view> names{program.tree.name(at / 2)};
  for (std::size_t vertex = cause[at]; vertex != at; vertex = cause[vertex]) {
    if (!program.is_step_vertex(vertex)) continue;
    if (names.back() != program.tree.name(vertex / 2)) names.emplace_back(program.tree.name(vertex / 2));
  }
  if (names.size() == 1 || names.back() != names.front()) names.push_back(names.front());
  throw Fault(of_step(at / 2, "name"), "the steps form a cycle: " + base::join(names, " waits for ") +
                                           "; remove one of these conditions");
}

// Each vertex's place in an order in which all of them can be reached.
Vertices rank_events(const Program& program) {
  Vertices unmet(program.followers.size());
  for (const Vertices& followers : program.followers) {
    for (const std::size_t follower : followers) ++unmet[follower];
  }
  Vertices sorted{Program::start_vertex(program.root())};
  Vertices ranks(unmet.size());
  for (std::size_t i = 0; i < sorted.size(); ++i) {
    ranks[sorted[i]] = i;
    for (const std::size_t follower : program.followers[sorted[i]]) {
      if (--unmet[follower] == 0) sorted.push_back(follower);
    }
  }
  if (sorted.size() < unmet.size()) refuse_cycle(program, unmet);
  return ranks;
}

// Whatever becomes of one step, the other must have some way to commit, and so must the plan.
void refuse_contradiction(const Program& program, Marking& marking, const Relation& relation) {
  const auto [step, on, place] = relation;
  for (const Node victim : {step, on, program.root()}) {
    if (!marking.is_doomed_whatever_becomes_of(victim, on)) continue;
    const std::string pair = "'" + program.tree.name(step) + "' and '" + program.tree.name(on) + "'";
    if (victim == program.root()) {
      throw Fault(place, "the conditions on " + pair + " contradict each other: the plan needs both, and " +
                             "cannot have both; use instead_of, vital = false, or an accept with 'or'");
    }
    throw Fault(place, "the conditions on " + pair + " contradict each other, so that '" +
                           program.tree.name(victim) + "' can never commit; remove one");
  }
}

}  // namespace

Program::Program(Definition written)
    : definition(std::move(written)), tree(definition), steps(definition.steps.size()) {
  std::vector<Relation> relations = lower(*this);
  graph = ConstraintGraph(first_abbreviation(), constraints, abbreviations);
  followers = order_of_events(*this);
  const Vertices ranks = rank_events(*this);
  std::ranges::sort(prerequisites, std::greater(), [&](Node step) { return ranks[end_vertex(step)]; });

  // A change on the fly may well doom a plan.
  if (!definition.changes.empty()) return;
  Marking marking(*this);
  relations.resize(std::min(relations.size(), most_pairs_checked));
  for (const Relation& relation : relations) refuse_contradiction(*this, marking, relation);
}

Condition Program::spelled_out(const Condition& condition) const {
  if (condition.kind == Condition::Kind::all || condition.kind == Condition::Kind::any) {
    Condition whole{condition.kind};
    for (const Condition& operand : condition.operands) whole.operands.push_back(spelled_out(operand));
    return whole;
  }
  if (condition.event < first_abbreviation()) return condition;
  const auto meaning_of = [this](Event event) { return &abbreviations[event - first_abbreviation()]; };
  std::vector<Condition> parts;
  for (std::optional<Event> rest = condition.event; rest; rest = meaning_of(*rest)->earlier)
    parts.push_back(spelled_out(meaning_of(*rest)->last));
  std::ranges::reverse(parts);
  Condition whole =
      (meaning_of(condition.event)->join == Condition::Kind::all ? all_of : any_of)(std::move(parts));
  return condition.kind == Condition::Kind::never ? negate(std::move(whole)) : whole;
}

std::vector<Event> Program::events_in(const Condition& condition, std::set<Event>& seen) const {
  std::vector<Event> found;
  std::vector<Event> unread;
  const auto take = [&](Event event) {
    if (event < first_abbreviation()) return found.push_back(event);
    if (seen.insert(event).second) unread.push_back(event);
  };
  condition.for_each_event(take);
  while (!unread.empty()) {
    const Abbreviation& abbreviation = abbreviations[unread.back() - first_abbreviation()];
    unread.pop_back();
    if (abbreviation.earlier) take(*abbreviation.earlier);
    abbreviation.last.for_each_event(take);
  }
  return found;
}

bool Program::has_effect(Node leaf) const {
  const StepDefinition& step = written(leaf);
  const bool only_asks = step.run.request && step.run.request->method == "GET" && step.compensate.empty();
  return !is_signal(leaf) && !only_asks;
}

bool Program::is_vital(Node step) const {
  const Node parent = tree.parent(step);
  const std::string& accept = parent == root() ? definition.accept : written(parent).accept;
  return written(tree.primary(step)).vital.value_or(accept.empty());
}

}  // namespace flextx::tm::flex
