#include "tm/flex/step_tree.hpp"

#include <algorithm>
#include <array>

#include "base/text.hpp"

namespace flextx::tm::flex {
namespace {

constexpr int most_retries = 1'000'000;
constexpr std::array<std::string_view, 5> keywords{"and", "or", "not", "true", "false"};

bool is_step_name(std::string_view name) {
  return base::is_name(name) && name.front() != '-' && (name.front() < '0' || name.front() > '9') &&
         std::ranges::count(keywords, name) == 0;
}

bool is_in_range(base::Duration duration) {
  return duration.count() >= 0 && duration <= Definition::longest_duration;
}

}  // namespace

StepTree::StepTree(const Definition& definition) : steps_(definition.steps) {
  if (!base::is_name(definition.name))
    fail({.key = "name"}, "the plan's name must be 1 to 64 ASCII letters, digits, _ and -");
  if (!is_in_range(definition.timeout)) fail({.key = "timeout"}, "the timeout must be from 0 to 365 days");
  if (steps_.empty()) fail({}, "the plan has no steps; add one");
  if (steps_.size() > Definition::most_steps) fail({}, "the plan has more than 10,000 steps; split it");

  for (Node node = 0; node <= root(); ++node) entries_.push_back({root(), node, {}, {node}});
  index_names();
  link_contingents();
  link_parents();
  for (Node step = 0; step < root(); ++step) {
    check_depth(step);
    check_numbers(step);
    is_group(step) ? check_group(step) : check_leaf(step);
  }
}

void StepTree::fail(Place place, const std::string& problem) const {
  throw Fault(place,
              place.part == Place::Part::step ? "step '" + name(place.index) + "': " + problem : problem);
}

std::optional<Node> StepTree::find(std::string_view name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? std::nullopt : std::optional(found->second);
}

Node StepTree::require(std::string_view name, Place place) const {
  if (const auto step = find(name)) return *step;
  std::vector<std::string_view> known;
  known.reserve(steps_.size());
  for (const StepDefinition& step : steps_) known.emplace_back(step.name);
  fail(place, "there is no step '" + std::string(name) + "'; " + base::suggest(name, known));
}

void StepTree::index_names() {
  for (Node step = 0; step < root(); ++step) {
    if (!is_step_name(name(step))) {
      fail(
          of_step(step, "name"),
          "a step's name is a letter and up to 63 ASCII letters, digits, _ and -, and no word such as 'and'");
    }
    if (!by_name_.emplace(name(step), step).second)
      fail(of_step(step, "name"), "an earlier step has that name; rename one");
  }
}

void StepTree::link_contingents() {
  for (Node step = 0; step < root(); ++step) {
    Node original = step;
    for (std::size_t hops = 0; !steps_[original].instead_of.empty(); ++hops) {
      if (hops > root()) fail(of_step(step, "instead_of"), "'instead_of' leads round in a cycle");
      const Node named = require(steps_[original].instead_of, of_step(original, "instead_of"));
      original = named < step ? primary(named) : named;
    }
    entries_[step].primary = original;
    if (original != step) entries_[original].with_contingents.push_back(step);
  }
}

void StepTree::link_parents() {
  for (Node step = 0; step < root(); ++step) {
    const std::string& group = steps_[primary(step)].parent;
    if (!steps_[step].parent.empty() && steps_[step].parent != group)
      fail(of_step(step, "parent"), "a contingent step has the parent of '" + name(primary(step)) + "'");
    if (!group.empty()) entries_[step].parent = require(group, of_step(primary(step), "parent"));
    entries_[parent(step)].children.push_back(step);
  }
}

void StepTree::check_depth(Node step) const {
  std::size_t depth = 0;
  for (Node above = parent(step); above != root(); above = parent(above)) {
    if (above == step) fail(of_step(step, "parent"), "'parent' leads round in a cycle");
    if (++depth > deepest_nesting)
      fail(of_step(step, "parent"), "its parents form a cycle, or are nested more than 1,000 deep");
  }
}

void StepTree::check_group(Node group) const {
  const StepDefinition& step = steps_[group];
  const auto forbid = [&](std::string_view key, bool present) {
    if (!present) return;
    fail(of_step(group, key), "it is the parent of '" + name(children(group).front()) +
                                  "', so it cannot have '" + std::string(key) + "'; move that to a child");
  };
  forbid("run", !step.run.empty());
  forbid("compensate", !step.compensate.empty());
  forbid("resource", !step.resource.empty());
  forbid("retry", step.retry.times > 0);
  forbid("signal", !step.signal.empty());
  forbid("for_each", !step.for_each.empty());
}

void StepTree::check_signal(Node leaf) const {
  const StepDefinition& step = steps_[leaf];
  if (!base::is_name(step.signal))
    fail(of_step(leaf, "signal"), "a signal's name must be 1 to 64 ASCII letters, digits, _ and -");
  for (const auto& [key, present] : {std::pair("run", !step.run.empty()),
                                     {"compensate", !step.compensate.empty()},
                                     {"resource", !step.resource.empty()},
                                     {"retry", step.retry.times > 0},
                                     {"for_each", !step.for_each.empty()}}) {
    if (present)
      fail(of_step(leaf, key),
           "it waits for a signal, so it cannot have '" + std::string(key) + "'; move that to another step");
  }
}

void StepTree::check_leaf(Node leaf) const {
  const StepDefinition& step = steps_[leaf];
  if (!step.signal.empty()) check_signal(leaf);
  if (step.run.empty() && step.signal.empty())
    fail(of_step(leaf, "run"), "it has nothing to run; add 'run', or make it a parent");
  if (step.for_each.find('.') != std::string::npos)
    fail(of_step(leaf, "for_each"),
         "'for_each' goes through a step's rows, or a reply that is an array, and not through one result");
  if (!step.for_each.empty() && !base::is_name(step.for_each))
    fail(of_step(leaf, "for_each"),
         "'for_each' takes the name of a step or of a list parameter, without a colon");
  if (!step.accept.empty() || step.closed) {
    const std::string_view key = step.closed ? "nesting" : "accept";
    fail(of_step(leaf, key), "only a step that is the parent of others can have '" + std::string(key) + "'");
  }
  for (const auto& [key, work] : {std::pair("run", &step.run), {"compensate", &step.compensate}}) {
    if (work->code && !work->statements.empty()) fail(of_step(leaf, key), "it mixes SQL and code; use one");
    if (work->request && (work->code || !work->statements.empty()))
      fail(of_step(leaf, key), "it mixes a request with SQL or code; use one");
    if (work->request && !step.resource.empty())
      fail(of_step(leaf, key),
           "a request is in no transaction, so its step cannot have a 'resource'; make two steps");
    if (step.resource.empty() && !work->statements.empty())
      fail(of_step(leaf, key), "its SQL needs a 'resource' to run on");
    for (const Statement& statement : work->statements) {
      if (statement.sql.find_first_not_of(" \t\r\n;") == std::string::npos)
        fail(of_step(leaf, key), "a statement is empty");
      if (statement.expected_rows.value_or(0) < 0) fail(of_step(leaf, "expect_rows"), "a count is negative");
    }
  }
}

void StepTree::check_numbers(Node step) const {
  const StepDefinition& own = steps_[step];
  for (const auto& [key, duration] :
       {std::pair("timeout", own.timeout), {"wait", own.wait}, {"retry", own.retry.every}}) {
    if (!is_in_range(duration)) fail(of_step(step, key), "a duration must be from 0 to 365 days");
  }
  if (own.retry.times < 0 || (own.retry.times > most_retries && !own.retries_forever()))
    fail(of_step(step, "retry"), "'times' must be from 0 to 1,000,000, or \"forever\"");
  const bool backs_off = own.retry.backoff >= 1 && own.retry.backoff <= 100;
  if (!backs_off) fail(of_step(step, "retry"), "'backoff' must be from 1 to 100");
  if (own.wait.count() > 0 && own.when.empty())
    fail(of_step(step, "wait"), "'wait' needs a 'when' to wait for");
}

bool StepTree::is_within(Node node, Node group) const {
  while (node != root() && parent(node) != group) node = parent(node);
  return node != root();
}

Nodes StepTree::leaves(Node step) const {
  Nodes found;
  for (Nodes rest = with_contingents(step); !rest.empty();) {
    const Node node = rest.back();
    rest.pop_back();
    if (!is_group(node)) found.push_back(node);
    rest.insert(rest.end(), children(node).begin(), children(node).end());
  }
  return found;
}

}  // namespace flextx::tm::flex
