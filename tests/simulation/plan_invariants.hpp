#pragma once

#include <deque>

#include "tests/simulation/invariants.hpp"
#include "tests/simulation/plan_designer.hpp"
#include "tests/support/random_plan.hpp"

namespace flextx::test {

// Judges plans by the statements that the servers have committed, by what the service has done, and by what
// callers were told.
class PlanInvariants {
 public:
  PlanInvariants(World& world, Invariants& invariants) : world_(world), invariants_(invariants) {}

  // Returns the number that its statements and requests carry.
  std::size_t invented(const Design& design);
  const Design& design(std::size_t plan) const { return plans_.at(plan).design; }
  // A plan with a key may get several ids.
  void submitted(std::size_t plan, const tm::TransactionId& id);
  // By the transaction with that number. It is withdrawn if a child that submitted it has rolled back.
  void submitted_by(std::size_t plan, std::size_t work, bool is_withdrawn);
  void told_that_logged(std::size_t plan) { plans_[plan].is_acknowledged = true; }
  void made_non_vital(std::size_t plan, const std::string& step);
  // One of its statements or requests is about to be sent.
  void works(std::size_t plan);
  void told(std::size_t plan, const PlanReport& report);

  // Those that have taken effect.
  std::vector<const Deed*> deeds() const;
  // Once faults have stopped and recovery has run.
  void check_outcomes();

 private:
  using Names = RandomPlan::Names;
  using Step = tm::flex::StepDefinition;

  struct Plan {
    std::size_t number;
    Design design;
    tm::flex::Definition lenient;  // with every change that may have been logged
    std::optional<PlanReport> report;
    std::vector<tm::TransactionId> ids;
    std::optional<std::size_t> submitter;
    bool is_withdrawn = false;
    bool is_acknowledged = false;
    bool has_worked = false;
  };

  // Of one step, in their order.
  struct Deeds {
    std::vector<const Deed*> done;
    std::vector<const Deed*> undone;
  };
  using DeedsByStep = std::map<std::string, Deeds>;

  // What the effects tell of a step. Some steps leave the same whether or not the plan keeps them.
  enum class Trace { kept, not_kept, either };

  void check_rows(const Plan& plan, const Step& step, const Deeds& deeds);
  Trace trace_of(const Plan& plan, const Step& step, const Deeds& deeds);
  std::optional<tm::Outcome> heuristic_of(const Plan& plan, const Step& step) const;
  void check_outcome(const Plan& plan, DeedsByStep& deeds);
  void check_report(const Plan& plan, const Step& step, Trace trace);
  void check_start(const Plan& plan, const Names& kept);
  void check_order(const Plan& plan, DeedsByStep& deeds);
  void check_markers();

  World& world_;
  Invariants& invariants_;
  std::deque<Plan> plans_;
};

}  // namespace flextx::test
