#include "tm/plans/changes.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

using flex::Definition;
using flex::Node;
using flex::of_step;
using flex::PlanState;
using flex::Program;

}  // namespace

Change set_vital(std::string_view step, bool is_vital) {
  return [name = std::string(step), is_vital](const Program& program, const PlanState&, Definition& plan) {
    const Node primary = program.tree.primary(program.tree.require(name, {}));
    if (!is_vital && std::ranges::count(program.alternatives, primary) > 0)
      program.tree.fail(of_step(primary, "vital"), "an 'accept' names it, so change that instead");
    plan.steps[primary].vital = is_vital;
    return plan.steps[primary].name + (is_vital ? " was made vital" : " was made non-vital");
  };
}

Change set_retry(std::string_view step, Retry settings) {
  return
      [name = std::string(step), settings](const Program& program, const PlanState& state, Definition& plan) {
        const Node node = program.tree.require(name, {});
        if (state.steps[node].standing.state == StepState::failed)
          program.tree.fail(of_step(node, "retry"), "it is too late: it has failed for good");
        plan.steps[node].retry = settings;
        return name + " was given " + std::to_string(settings.times) + " retries, from " +
               std::to_string(settings.every.count()) + " ms apart";
      };
}

Change set_accept(std::string steps) {
  return [steps = std::move(steps)](const Program&, const PlanState&, Definition& plan) {
    plan.accept = steps;
    return steps.empty() ? "accept was removed" : "accept became " + steps;
  };
}

Change set_compensation(std::string_view step, std::string sql) {
  return [name = std::string(step), sql = std::move(sql)](const Program& program, const PlanState&,
                                                          Definition& plan) {
    const Node node = program.tree.require(name, {});
    if (plan.steps[node].run.request && sql == "none") {
      plan.steps[node].compensate = {};
      return name + " lost its compensation";
    }
    if (plan.steps[node].run.request)
      program.tree.fail(of_step(node, "compensate"),
                        "it is an HTTP step; give 'none' if you undo it by hand");
    if (plan.steps[node].compensate.empty() || program.is_outside(node))
      program.tree.fail(of_step(node, "compensate"), "it has no compensation in a database to replace");
    // The old count need not fit the new statement.
    const bool had_count =
        std::ranges::any_of(plan.steps[node].compensate.statements,
                            [](const flex::Statement& old) { return old.expected_rows.has_value(); });
    plan.steps[node].compensate = {{{sql}}};
    return name + (had_count ? " lost its compensate_rows, and" : "") + " was given the compensation: " + sql;
  };
}

Change add_contingent(flex::StepDefinition step) {
  return [step = std::move(step)](const Program&, const PlanState&, Definition& plan) {
    if (step.instead_of.empty())
      throw flex::Fault({}, "only a step with instead_of can be added to a running plan");
    plan.steps.push_back(step);
    return step.name + " was added instead of " + step.instead_of;
  };
}

Change remove_contingent(std::string_view step) {
  return [name = std::string(step)](const Program& program, const PlanState& state, Definition& plan) {
    const Node node = program.tree.require(name, {});
    if (plan.steps[node].instead_of.empty())
      program.tree.fail(of_step(node, "name"), "it is not a contingent step");
    if (state.steps[node].standing.state != StepState::not_started)
      program.tree.fail(of_step(node, "name"), "it is too late: it has begun");
    plan.steps[node].withdrawn = true;
    return name + " was removed";
  };
}

}  // namespace flextx::tm
