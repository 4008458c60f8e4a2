#include "tm/plans/step_values.hpp"

#include "tm/flex/uses.hpp"
#include "tm/plans/codec.hpp"

namespace flextx::tm {

using flex::Node;

Parameters results_to_keep(Yield yield, const std::set<std::string>& columns) try {
  Parameters& results = yield.results;
  results.erase(flex::rows_result);
  if (columns.contains(flex::rows_result)) {
    if (yield.rows.size() > flex::most_rows)
      throw Error("it returned over 10,000 rows, which is too many for for_each; return fewer");
    results[flex::rows_result] = flex::pack(yield.rows);
  }
  yield.require(columns);
  if (!results.empty() && codec::encode(results).size() > Attempt::largest_results)
    throw Error("its results exceed 1 MiB; return less");
  return std::move(results);
} catch (const Error& error) {
  throw MayHaveHappened(error.what());
}

std::string warn_of_rows(const flex::Program& program, Node step, const Yield& yield) {
  const std::string& name = program.tree.name(step);
  const auto warning = [&](const std::string& column, const std::string& cure) {
    return "step '" + name + "' returned several rows, and :" + name + "." + column + " is only the first; " +
           cure;
  };
  for (const std::string& column : program.steps[step].columns) {
    if (yield.cut_short.contains(column))
      return warning(column, "have it return one row for each that it goes through");
    if (yield.first_of_several.contains(column) && program.steps[step].single.contains(column))
      return warning(column, "give the step that uses it for_each = \"" + name + "\", or return one row");
  }
  return "";
}

Scope plain_scope(const flex::Program& program, const flex::PlanState& state, Node step,
                  const flex::StepBody& work) {
  Scope scope{flex::scope_of(program, state, step, work)};
  if (!program.written(step).for_each.empty()) scope.rows = flex::rows_for(program, state, step);
  if (&work == &program.written(step).run) scope.columns = program.steps[step].columns;
  scope.may_have_happened = state.steps[step].left_trace;
  scope.rows_sent = state.steps[step].rows_sent;
  return scope;
}

bool lacks_replies(const flex::Program& program, const flex::Progress& progress, Node step) {
  const flex::StepDefinition& written = program.written(step);
  if (!written.run.request || !progress.left_trace || !progress.results.empty()) return false;
  return !written.for_each.empty() || std::ranges::any_of(program.steps[step].reads, [&](Node source) {
    return program.tree.primary(source) == program.tree.primary(step);
  });
}

void complete_scope(Attempt& attempt, const flex::Program& program, flex::PlanState state, Node step,
                    Scope& scope) {
  const flex::StepDefinition& written = program.written(step);
  flex::Rows replies = attempt.repeat(written.run, plain_scope(program, state, step, written.run));
  for (const auto& [source, column] : flex::results_used(program, step)) {
    const auto lacks_it = [&, &wanted = column](const Parameters& reply) { return !reply.contains(wanted); };
    if (program.tree.primary(source) == program.tree.primary(step) && column != flex::rows_result &&
        std::ranges::any_of(replies, lacks_it))
      throw Error("it needs the step's result '" + column + "', which the service's reply lacks");
  }
  Parameters& results = state.steps[step].results = replies.empty() ? Parameters() : replies.front();
  results[flex::rows_result] = flex::pack(replies);
  Scope whole = plain_scope(program, state, step, written.compensate);
  scope.values = std::move(whole.values);
  scope.rows = std::move(whole.rows);
  if (scope.rows || replies.empty()) (scope.rows ? *scope.rows : scope.rows.emplace()).resize(replies.size());
}

}  // namespace flextx::tm
