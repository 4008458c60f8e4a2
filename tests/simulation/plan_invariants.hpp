#pragma once

#include <deque>

#include "tests/simulation/invariants.hpp"
#include "tests/support/random_plan.hpp"

namespace flextx::test {

// Judges plans by the statements that the servers have committed, and by what callers were told.
class PlanInvariants {
 public:
  PlanInvariants(World& world, Invariants& invariants) : world_(world), invariants_(invariants) {}

  // Returns the number that its statements carry.
  std::size_t invented(const std::shared_ptr<const tm::flex::Program>& program);
  const std::shared_ptr<const tm::flex::Program>& program(std::size_t plan) const {
    return plans_.at(plan).program;
  }
  void made_non_vital(std::size_t plan, const std::string& step);
  void told(std::size_t plan, const PlanReport& report);

  // Once faults have stopped and recovery has run.
  void check_outcomes();

 private:
  struct Plan {
    std::shared_ptr<const tm::flex::Program> program;
    tm::flex::Definition lenient;  // with every change that may have been logged
    std::optional<PlanReport> report;
  };

  // By step: the branches that committed its work, and its compensation.
  struct Deeds {
    std::map<std::string, std::vector<const ServerBranch*>> done;
    std::map<std::string, std::vector<const ServerBranch*>> undone;
  };

  Deeds deeds_of(std::size_t plan) const;
  void check_outcome(std::size_t number, const Plan& plan, Deeds deeds);
  void check_order(std::size_t number, const Plan& plan, const Deeds& deeds);

  World& world_;
  Invariants& invariants_;
  std::deque<Plan> plans_;
};

}  // namespace flextx::test
