#pragma once

#include "tests/simulation/node.hpp"
#include "tests/simulation/plan_invariants.hpp"

namespace flextx::test {

// The plans of a run: it invents them, submits them, meddles with them, and submits those with a key again.
class Planner {
 public:
  Planner(World& world, Invariants& invariants, const tm::Settings& settings)
      : env_(world.env), settings_(settings), invariants_(world, invariants) {}

  // On one of the node's threads. Does nothing if no resource takes SQL.
  void run_one(Node& node);
  void check_outcomes() { invariants_.check_outcomes(); }

 private:
  std::optional<std::size_t> invent();
  tm::Execution::Hooks hooks_for(std::size_t plan);
  void hear(std::size_t plan, const PlanReport& report);

  Environment& env_;
  const tm::Settings& settings_;
  PlanInvariants invariants_;
  std::vector<std::size_t> with_keys_;
};

}  // namespace flextx::test
