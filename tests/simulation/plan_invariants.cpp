#include "tests/simulation/plan_invariants.hpp"

#include "base/text.hpp"

namespace flextx::test {
namespace {

constexpr const char* plan_once = "a step and its compensation each take effect at most once";
constexpr const char* wholeness = "a plan ends committed or fully undone";
constexpr const char* plan_honesty = "a plan's caller is told the truth";
constexpr const char* plan_order = "steps are compensated in reverse order";
constexpr const char* plan_drainage = "the markers drain";

}  // namespace

std::size_t PlanInvariants::invented(const std::shared_ptr<const tm::flex::Program>& program) {
  plans_.push_back({program, program->definition});
  return plans_.size() - 1;
}

void PlanInvariants::made_non_vital(std::size_t plan, const std::string& step) {
  const tm::flex::StepTree& tree = program(plan)->tree;
  plans_[plan].lenient.steps[tree.primary(*tree.find(step))].vital = false;
}

void PlanInvariants::told(std::size_t plan, const PlanReport& report) {
  std::optional<PlanReport>& earlier = plans_[plan].report;
  if (earlier && earlier->outcome != report.outcome)
    invariants_.violate(plan_honesty, 'P', plan, " has two outcomes");
  if (!earlier || report.finished) earlier = report;
}

PlanInvariants::Deeds PlanInvariants::deeds_of(std::size_t plan) const {
  Deeds deeds;
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      if (!branch.deed || branch.deed->plan != plan || branch.state != ServerBranch::State::committed)
        continue;
      (branch.deed->undoes ? deeds.undone : deeds.done)[branch.deed->step].push_back(&branch);
    }
  }
  return deeds;
}

void PlanInvariants::check_outcomes() {
  for (std::size_t number = 0; number < plans_.size(); ++number) {
    const Deeds deeds = deeds_of(number);
    check_outcome(number, plans_[number], deeds);
    check_order(number, plans_[number], deeds);
  }
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      // Nobody looks for the marker of a plan that is over, so one that a failover brings back stays.
      if (!branch.has_committed_marker() || branch.marker_came_back) continue;
      const std::string& key = branch.marker->key;
      // The last processes still run, and keep their run markers.
      const bool is_run_marker = key.find("/replay/") != std::string::npos && key.ends_with(".0");
      if (!is_run_marker) invariants_.violate(plan_drainage, key);
    }
  }
}

void PlanInvariants::check_outcome(std::size_t number, const Plan& plan, Deeds deeds) {
  RandomPlan::Names kept;
  for (const tm::flex::StepDefinition& step : plan.lenient.steps) {
    const auto& done = deeds.done[step.name];
    const auto& undone = deeds.undone[step.name];
    if (done.size() > 1 || undone.size() > done.size())
      invariants_.violate(plan_once, 'P', number, ' ', step.name);
    if (done.size() > undone.size()) kept.insert(step.name);
    if (!done.empty() && !undone.empty() && undone[0]->deed->argument != done[0]->deed->result)
      invariants_.violate(plan_once, 'P', number, ' ', step.name,
                          " was compensated with another attempt's result");
  }
  const bool commits = plan.report ? plan.report->committed() : !kept.empty();
  const std::string fault = commits ? RandomPlan::judge(plan.lenient, kept) : base::join(kept);
  if (!fault.empty()) invariants_.violate(plan.report ? plan_honesty : wholeness, 'P', number, ": ", fault);
  if (!plan.report || !plan.report->finished) return;
  for (const StepReport& step : plan.report->steps) {
    if ((step.effect == StepEffect::committed) != kept.contains(step.name))
      invariants_.violate(plan_honesty, 'P', number, ' ', step.name);
  }
}

void PlanInvariants::check_order(std::size_t number, const Plan& plan, const Deeds& deeds) {
  for (const tm::flex::StepDefinition& step : plan.lenient.steps) {
    const auto later = deeds.undone.find(step.name);
    const auto earlier = deeds.undone.find(step.after_success);
    if (later == deeds.undone.end() || earlier == deeds.undone.end()) continue;
    // A contingent step may have taken the other's place.
    if (earlier->second[0]->deed->time < later->second[0]->deed->time &&
        plan.program->tree.with_contingents(*plan.program->tree.find(step.after_success)).size() == 1)
      invariants_.violate(plan_order, 'P', number, ' ', step.name);
  }
}

}  // namespace flextx::test
