#include "tests/simulation/plan_designer.hpp"

#include <numeric>

#include "tests/simulation/world/web_service.hpp"
#include "tests/support/random_plan.hpp"

namespace flextx::test {
namespace {

using tm::flex::StepDefinition;

constexpr Retry endless_retry{Retry::forever, base::Duration(5)};

HttpRequest request_for(const std::string& step, const char* path, const std::string& row,
                        const std::string& argument) {
  const auto member = [](const std::string& name, const std::string& text) {
    return text.empty() ? "" : ",\"" + name + "\":\"" + text + "\"";
  };
  return {.endpoint = WebService::name,
          .path = path,
          .json = R"({"plan":":plan","rows":":rows")" + member("step", step) + member("row", row) +
                  member("argument", argument) + "}"};
}

tm::flex::StepBody statement_for(const std::string& verb_and_step, const std::string& row,
                                 const std::string& argument) {
  return {{{verb_and_step + " :plan :rows" + (row.empty() ? "" : " row " + row) +
            (argument.empty() ? "" : " argument " + argument)}}};
}

std::shared_ptr<const tm::flex::Program> program_of(std::vector<StepDefinition> steps) {
  return std::make_shared<const tm::flex::Program>(
      tm::flex::Definition{.name = "fixed", .steps = std::move(steps)});
}

}  // namespace

Parameters Design::parameters(std::size_t number) const {
  Parameters all{{"plan", number}, {"rows", rows}};
  if (std::ranges::count(program->definition.steps, "list", &StepDefinition::for_each) == 0) return all;
  std::vector<std::int64_t> items(static_cast<std::size_t>(rows));
  std::iota(items.begin(), items.end(), 0);
  all["list"] = List(items);
  return all;
}

PlanDesigner::PlanDesigner(Environment& env, const tm::Settings& settings) : env_(env) {
  for (const tm::ResourceSettings& resource : settings.resources) {
    // No step may wait on such a host.
    const bool is_off_limits = resource.holds_log && resource.driver.traits.single_writer;
    if (resource.driver.family && !is_off_limits) resources_.push_back(resource.name);
  }
}

Design PlanDesigner::sql_plan() {
  const auto equip = [this](StepDefinition& step, std::size_t) {
    equip_with_sql(step, {.own_result = ":" + step.name + ".result"});
  };
  return {RandomPlan::make([this](std::uint64_t bound) { return env_.below(bound); }, equip, true)};
}

Design PlanDesigner::wide_plan() {
  const auto rows = static_cast<std::int64_t>(env_.one_in(4) ? env_.below(2) : 2 + env_.below(2));
  if (env_.one_in(3)) {
    const auto equip = [&](StepDefinition& step, std::size_t) { equip_widely(step, rows, true); };
    return {RandomPlan::make([this](std::uint64_t bound) { return env_.below(bound); }, equip, true), rows};
  }
  // Few random plans get as far as a second step that uses the first, or live until a signal comes.
  std::vector<StepDefinition> steps;
  for (std::uint64_t count = 2 + env_.below(3); steps.size() < count;) {
    StepDefinition step{.name = "s" + std::to_string(steps.size()),
                        .after_success = steps.empty() ? "" : steps.back().name,
                        .retry = {env_.one_in(2) ? 0 : 2}};
    equip_widely(step, rows, steps.empty() || steps.back().signal.empty());
    steps.push_back(std::move(step));
  }
  return {program_of(std::move(steps)), rows};
}

Design PlanDesigner::sure_plan() {
  const auto rows = static_cast<std::int64_t>(1 + env_.below(2));
  std::vector<StepDefinition> steps{{.name = "s0"}};
  if (env_.one_in(3)) steps.push_back({.name = "s1", .after_success = "s0"});
  for (StepDefinition& step : steps) {
    step.retry = endless_retry;
    const Uses uses = choose_uses(step, rows, true);
    has_resources() && env_.one_in(3) ? equip_with_sql(step, uses) : equip_with_requests(step, uses);
  }
  return {program_of(std::move(steps)), rows, true};
}

Design PlanDesigner::message() {
  const HttpRequest request = request_for("s0", WebService::endless_path, "", "");
  return {program_of({{.name = "s0", .run = {.request = request}, .retry = endless_retry}}), 1, true};
}

Design PlanDesigner::vain_wait(base::Duration timeout) {
  return {program_of({{.name = "s0", .timeout = timeout, .signal = "s0"}})};
}

void PlanDesigner::equip_widely(StepDefinition& step, std::int64_t rows, bool follows_rows) {
  if (env_.one_in(4)) return equip_with_signal(step);
  const Uses uses = choose_uses(step, rows, follows_rows);
  if (has_resources() && env_.one_in(3)) return equip_with_sql(step, uses);
  // With a timeout, none of its attempts might ever have time enough.
  if (step.timeout.count() == 0 && env_.one_in(6)) step.retry = endless_retry;
  equip_with_requests(step, uses);
}

// Only a predecessor's results are used, so that the order which the judge knows is the whole order.
PlanDesigner::Uses PlanDesigner::choose_uses(StepDefinition& step, std::int64_t rows, bool follows_rows) {
  Uses uses{.own_result = env_.one_in(2) ? "" : ":" + step.name + ".result"};
  const std::string& predecessor = step.after_success;
  const bool has_predecessor = !predecessor.empty() && predecessor.find(' ') == std::string::npos;
  if (has_predecessor && follows_rows && rows > 0 && env_.one_in(2)) {
    step.for_each = predecessor;
    uses.row = ":" + predecessor + ".row";
    return uses;
  }
  if (has_predecessor) uses.argument = ":" + predecessor + ".result";
  if (env_.one_in(4)) {
    step.for_each = "list";
    uses.row = ":list";
  }
  return uses;
}

void PlanDesigner::equip_with_sql(StepDefinition& step, const Uses& uses) {
  step.resource = resources_[env_.below(resources_.size())];
  step.run = statement_for("do " + step.name, uses.row, uses.argument);
  step.compensate = statement_for("undo " + step.name, uses.row, uses.own_result);
}

void PlanDesigner::equip_with_requests(StepDefinition& step, const Uses& uses) {
  const char* const path = step.retries_forever() ? WebService::endless_path : WebService::work_path;
  step.run.request = request_for(step.name, path, uses.row, uses.argument);
  if (step.retries_forever()) return;
  step.compensate.request = request_for(step.name, WebService::undo_path, uses.row, uses.own_result);
  if (env_.one_in(3)) step.compensate.request->method = "DELETE";
}

void PlanDesigner::equip_with_signal(StepDefinition& step) {
  step.signal = step.name;
  step.retry = {};
  if (env_.one_in(2)) step.timeout = std::chrono::ceil<base::Duration>(2 * env_.outage());
}

}  // namespace flextx::test
