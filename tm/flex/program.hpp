// A plan that has been checked, and lowered to constraints.
#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "tm/flex/constraints.hpp"
#include "tm/flex/expression.hpp"
#include "tm/flex/step_tree.hpp"

namespace flextx::tm::flex {

// The four events of a node.
constexpr Event begin_of(Node node) { return static_cast<Event>(4 * node); }
// It succeeds: it is prepared, or has committed early.
constexpr Event prepare_of(Node node) { return begin_of(node) + 1; }
// It is kept when the plan commits.
constexpr Event commit_of(Node node) { return begin_of(node) + 2; }
// It fails.
constexpr Event abort_of(Node node) { return begin_of(node) + 3; }
constexpr Node node_of(Event event) { return event / 4; }

// The names that a `when` can use besides parameters and results.
inline constexpr std::array<std::string_view, 5> clock_names{"elapsed", "hour", "minute", "now", "weekday"};
inline bool is_clock_name(std::string_view name) { return std::ranges::count(clock_names, name) > 0; }

// Immutable, so any number of runs can share one.
struct Program {
  struct Step {
    bool held = false;        // it waits prepared for the decision
    bool only_reads = false;  // by the look of its SQL, so it need not wait prepared after all
    bool gated = false;       // its success has to wait for other steps
    std::optional<Expression> when;
    Nodes reads;                    // the steps whose results it uses
    std::set<std::string> columns;  // those of its own results that are used
    std::set<std::string> single;   // those of them that are used as one value, and not row by row
    Nodes commits_after;            // among held steps
  };

  // One of the things that the plan asks for: a constraint on its commit, and the alternatives in that.
  struct Demand {
    std::size_t constraint;
    Nodes alternatives;
    // Occurs when enough of them have succeeded. Only if they are leaves, and it asks for nothing else.
    std::optional<Event> met;
  };

  // Throws Fault.
  explicit Program(Definition written);
  Program(const Program&) = delete;
  Program& operator=(const Program&) = delete;

  Node root() const { return tree.root(); }
  const StepDefinition& written(Node step) const { return definition.steps[step]; }
  // Its work is in no transaction, so it may happen more than once.
  bool is_outside(Node leaf) const { return written(leaf).resource.empty(); }
  bool is_signal(Node leaf) const { return !written(leaf).signal.empty(); }
  // False if it only waits, or only asks a service, and so leaves nothing to undo.
  bool has_effect(Node leaf) const;
  // Its effect stays, whatever becomes of the plan.
  bool is_irrevocable(Node leaf) const {
    return is_outside(leaf) && has_effect(leaf) && written(leaf).compensate.empty();
  }
  bool is_vital(Node step) const;

  Event first_abbreviation() const { return begin_of(root() + 1); }
  // The same condition without abbreviations.
  Condition spelled_out(const Condition& condition) const;
  // The nodes' events that a condition mentions. It passes over the abbreviations in `seen`, and adds the
  // rest.
  std::vector<Event> events_in(const Condition& condition, std::set<Event>& seen) const;

  // The order of events is a graph with two vertices for each node, and after those one for each
  // abbreviation.
  static std::size_t start_vertex(Node node) { return 2 * node; }
  static std::size_t end_vertex(Node node) { return (2 * node) + 1; }
  bool is_step_vertex(std::size_t vertex) const { return vertex < start_vertex(root()); }

  const Definition definition;
  const StepTree tree;
  std::vector<Step> steps;
  std::map<std::string, Node, std::less<>> signals;  // the step that waits for each
  std::vector<Constraint> constraints;
  std::vector<Abbreviation> abbreviations;
  ConstraintGraph graph;
  std::vector<std::vector<std::size_t>> followers;  // by vertex

  std::vector<Demand> demands;
  // What a commit can do without, in the order in which it tries to. First the steps that an `accept` names,
  // from the last written; then the steps that only lead to those.
  Nodes alternatives;
  Nodes prerequisites;
};

// Two steps whose conditions might contradict each other.
struct Relation {
  Node step;
  Node on;
  Place place;
};

// Turns roles, orders and dependencies into constraints. It fills in the program's steps, constraints,
// abbreviations, demands, alternatives and prerequisites. Throws Fault.
std::vector<Relation> lower(Program& program);

}  // namespace flextx::tm::flex
