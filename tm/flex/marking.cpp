#include "tm/flex/marking.hpp"

namespace flextx::tm::flex {

Marking::Marking(const Program& program, std::span<const Standing> standings)
    : program_(&program), facts_(program.graph) {
  facts_.settle(begin_of(program.root()), true);
  for (Node step = 0; step < standings.size(); ++step) record(step, standings[step]);
  propagate();
}

StepState Marking::state(Node node) const {
  if (facts_.has_occurred(prepare_of(node))) return StepState::succeeded;
  if (facts_.has_occurred(abort_of(node))) return StepState::failed;
  return facts_.has_occurred(begin_of(node)) ? StepState::executing : StepState::not_started;
}

void Marking::record(Node node, const Standing& standing) {
  if (standing.state != StepState::not_started) facts_.settle(begin_of(node), true);
  if (standing.state == StepState::succeeded) record_success(node);
  if (standing.state == StepState::failed || standing.declined || standing.dropped)
    facts_.settle(commit_of(node), false);
}

void Marking::record_success(Node node) {
  facts_.settle(prepare_of(node), true);
  facts_.settle(abort_of(node), false);
}

void Marking::begin(Node node) {
  facts_.settle(begin_of(node), true);
  propagate();
}

void Marking::succeed(Node leaf) {
  record_success(leaf);
  propagate();
}

void Marking::give_up(Node node) {
  facts_.settle(commit_of(node), false);
  propagate();
}

void Marking::propagate() {
  while (const std::optional<Event> event = facts_.take_news()) {
    const Node node = node_of(*event);
    follow(node);
    if (trying_) continue;
    if (node != program_->root()) news_.push_back(node);
    // Without alternatives a selection only loses its doomed steps, which selection() sees for itself.
    is_stale_ |= *event == commit_of(node) && is_doomed(node) && !program_->alternatives.empty();
  }
}

// A commit is never settled as true here. Its conditions only ask for others to be kept, so all that are not
// ruled out can be kept together.
void Marking::follow(Node node) {
  const auto is_barred = [&](Event event) { return !facts_.is_settled(event) && facts_.bars(event) > 0; };
  if (is_barred(begin_of(node)) || is_barred(prepare_of(node)) || is_barred(commit_of(node)))
    facts_.settle(commit_of(node), false);
  if (node == program_->root()) return;

  if (is_doomed(node)) {
    facts_.settle(begin_of(node), false);
    facts_.settle(prepare_of(node), false);
    facts_.settle(abort_of(node), facts_.has_occurred(begin_of(node)));
  } else if (program_->tree.is_group(node)) {
    if (may_begin(node) && !program_->steps[node].when) facts_.settle(begin_of(node), true);
    if (state(node) == StepState::executing && may(prepare_of(node))) record_success(node);
  }
}

// A demand that can be met, and is not yet, puts a pending step into any selection. Knowing that spares a
// pass over the plan for each alternative that fails.
bool Marking::awaits_an_alternative() {
  for (; first_open_demand_ < program_->demands.size(); ++first_open_demand_) {
    const Program::Demand& demand = program_->demands[first_open_demand_];
    if (demand.met && !facts_.is_settled(*demand.met) && !facts_.is_false(demand.constraint)) return true;
  }
  return false;
}

std::optional<std::vector<bool>> Marking::selection() {
  if (awaits_an_alternative()) return std::nullopt;
  while (!awaited_.empty() && !is_pending(awaited_.back())) awaited_.pop_back();
  if (is_stale_ || awaited_.empty()) select();
  return awaited_.empty() ? std::optional(selected_) : std::nullopt;
}

void Marking::select() {
  std::vector<bool> spared(program_->root());
  for (const Program::Demand& demand : program_->demands) {
    if (!facts_.is_false(demand.constraint)) continue;
    for (const Node step : demand.alternatives) spared[step] = true;
  }

  trying_ = true;
  const std::size_t start = facts_.checkpoint();
  for (const Node step : program_->alternatives) {
    if (!spared[step]) try_without(step, false);
  }
  for (const Node step : program_->prerequisites) try_without(step, true);

  selected_.assign(program_->root(), false);
  awaited_.clear();
  for (Node step = 0; step < program_->root(); ++step) {
    selected_[step] = !is_doomed(step);
    if (is_pending(step) && !program_->tree.is_group(step)) awaited_.push_back(step);
  }
  facts_.go_back(start);
  trying_ = is_stale_ = false;
}

bool Marking::stands_above(Node step) const {
  const StepTree& tree = program_->tree;
  for (Node above = tree.parent(step); above != tree.root(); above = tree.parent(above)) {
    if (is_doomed(above)) return false;
  }
  return true;
}

// Leaves the step out if the plan and its groups can do without it and, if `alone`, if every other step can.
void Marking::try_without(Node step, bool alone) {
  if (is_doomed(step)) return;
  const Node root = program_->root();
  const std::size_t before = facts_.checkpoint();
  const std::uint32_t unmet_demands = facts_.bars(commit_of(root));
  facts_.settle(commit_of(step), false);
  while (const std::optional<Event> event = facts_.take_news()) {
    const Node node = node_of(*event);
    const bool stood = !is_doomed(node);
    follow(node);
    const bool took_another = alone && stood && is_doomed(node) && !program_->tree.is_within(node, step);
    if (took_another || facts_.bars(commit_of(root)) > unmet_demands) return facts_.go_back(before);
  }
  if (!stands_above(step)) facts_.go_back(before);
}

bool Marking::is_doomed_whatever_becomes_of(Node victim, Node cause) {
  trying_ = true;
  const auto dooms = [&](Standing standing) {
    const std::size_t before = facts_.checkpoint();
    record(cause, standing);
    propagate();
    const bool doomed = is_doomed(victim);
    facts_.go_back(before);
    return doomed;
  };
  const bool always =
      dooms({StepState::succeeded}) && dooms({StepState::failed}) && dooms({.declined = true});
  trying_ = false;
  return always;
}

}  // namespace flextx::tm::flex
