#include "tm/plans/admission.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "sql/sql_type.hpp"
#include "tm/flex/uses.hpp"

namespace flextx::tm {
namespace {

using flex::Node;
using flex::of_step;

template <class Range, class Name>
std::string suggest(std::string_view wanted, const Range& range, Name name_of) {
  std::vector<std::string_view> known;
  known.reserve(range.size());
  for (const auto& item : range) known.emplace_back(std::invoke(name_of, item));
  return base::suggest(wanted, known);
}

std::optional<sql::Dialect::Family> admit_resource(Coordinator& coordinator, const flex::Program& program,
                                                   Node step) {
  const flex::StepDefinition& written = program.written(step);
  if (written.resource.empty()) return std::nullopt;
  const auto fail = [&](const std::string& problem) {
    program.tree.fail(of_step(step, "resource"), problem);
  };
  const Resource* const resource = coordinator.find_for_work(written.resource);
  if (resource == nullptr) {
    fail("the configuration has no resource '" + written.resource + "'; " +
         suggest(written.resource, coordinator.resources.all(), &Resource::name));
  }
  const bool needs_sql = !program.steps[step].held || !written.run.statements.empty();
  if (!resource->family() && (needs_sql || program.steps[step].gated)) {
    fail("'" + written.resource + "' has a foreign switch, so the step must be code that waits prepared, " +
         "and cannot wait for other steps before it prepares");
  }
  const bool waits_for_log = program.steps[step].held || program.steps[step].gated;
  if (waits_for_log && written.resource == coordinator.log.host() && resource->traits().single_writer) {
    fail("'" + written.resource +
         "' holds the log and has one writer at a time, so the step cannot wait there; " +
         "give it a compensation and no dependency on its success, or keep the log elsewhere");
  }
  return resource->family();
}

void admit_code(const CodeBook& book, const flex::Program& program, Node step) {
  const flex::StepDefinition& written = program.written(step);
  for (const auto& [key, work] : {std::pair("run", &written.run), {"compensate", &written.compensate}}) {
    if (!work->code || book.contains(*work->code)) continue;
    program.tree.fail(of_step(step, key),
                      "the code '" + work->code->name + "' is not registered in version " +
                          std::to_string(work->code->version) + "; give it to the Manager");
  }
}

void admit_requests(const Endpoints& endpoints, const flex::Program& program, Node step) {
  const flex::StepDefinition& written = program.written(step);
  for (const auto& [key, work] : {std::pair("run", &written.run), {"compensate", &written.compensate}}) {
    if (!work->request || endpoints.contains(work->request->endpoint)) continue;
    const std::string& name = work->request->endpoint;
    program.tree.fail(of_step(step, key),
                      "the configuration has no endpoint '" + name + "'; " +
                          (endpoints.empty() ? "add [endpoints." + name + "] with its url"
                                             : suggest(name, endpoints, &Endpoints::value_type::first)));
  }
}

void admit_parameter(const flex::Program& program, const std::string& name, const Value& value,
                     flex::Place place) {
  if (place.key == "for_each" && !sql::is_list(value))
    program.tree.fail(place, "'for_each' names the parameter '" + name + "', which is not a list");
  if (place.key == "when" && sql::is_list(value))
    program.tree.fail(place, "'when' cannot compare the parameter '" + name + "', which is a list");
}

}  // namespace

void admit(Coordinator& coordinator, const PlanSettings& settings, const flex::Program& program,
           const Parameters& parameters) {
  for (Node step = 0; step < program.root(); ++step) {
    admit_code(settings.code, program, step);
    admit_requests(settings.endpoints, program, step);
    for (const auto& [name, place] :
         flex::parameters_used(program, step, admit_resource(coordinator, program, step))) {
      if (const auto given = parameters.find(name); given != parameters.end()) {
        admit_parameter(program, name, given->second, place);
        continue;
      }
      if (place.key == "for_each")
        program.tree.fail(
            place, "there is no step and no parameter '" + name + "'; correct the name, or pass a list");
      const auto near = std::ranges::find_if(parameters, [&, &wanted = name](const auto& given) {
        return base::resembles(wanted, given.first);
      });
      const std::string hint = near == parameters.end() ? "" : " (there is '" + near->first + "')";
      program.tree.fail(
          place,
          ("the parameter '" + name + "' is missing").append(hint).append("; give it a value or a default"));
    }
  }
}

void admit_new(Coordinator& coordinator, const PlanSettings& settings, const flex::Program& program,
               const Parameters& parameters) {
  for (Node step = 0; step < program.root(); ++step) {
    if (const auto family = admit_resource(coordinator, program, step))
      flex::require_whole_sql(program, step, *family);
  }
  admit(coordinator, settings, program, parameters);
}

void admit_change(Coordinator& coordinator, const PlanSettings& settings, const flex::Program& before,
                  const flex::Program& after, const flex::PlanState& state) {
  for (Node step = 0; step < after.root(); ++step) {
    if (const auto family = admit_resource(coordinator, after, step))
      flex::require_whole_sql(after, step, *family,
                              step < before.root() ? before.written(step) : flex::StepDefinition());
  }
  admit(coordinator, settings, after, state.parameters);
  for (Node step = 0; step < before.root(); ++step) {
    if (state.steps[step].attempts == 0) continue;
    const flex::Program::Step& old = before.steps[step];
    const flex::Program::Step& changed = after.steps[step];
    if (old.held != changed.held)
      after.tree.fail(of_step(step, "name"), "it has begun, and the change would make it wait prepared");
    for (const std::string& column : changed.columns) {
      const bool has_succeeded = state.steps[step].standing.state == StepState::succeeded;
      if (!old.columns.contains(column) && column == flex::rows_result)
        after.tree.fail(of_step(step, "name"), "it has begun without keeping its rows");
      if (!old.columns.contains(column) && !state.steps[step].results.contains(column) && has_succeeded)
        after.tree.fail(of_step(step, "name"), "it has no result '" + column + "'");
    }
  }
}

bool has_code(const flex::Definition& definition) {
  return std::ranges::any_of(definition.steps,
                             [](const auto& step) { return step.run.code || step.compensate.code; });
}

}  // namespace flextx::tm
