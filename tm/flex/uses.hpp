// The values that a step takes: the plan's parameters, as :name, and other steps' results, as :step.column.
#pragma once

#include <set>
#include <string>
#include <utility>

#include "sql/placeholders.hpp"
#include "tm/flex/program.hpp"
#include "tm/flex/progress.hpp"
#include "tm/flex/rows.hpp"

namespace flextx::tm::flex {

// Steps and columns. It needs no database, so it takes what the SQL would mean in any dialect. Throws Fault.
std::set<std::pair<Node, std::string>> results_used(const Program& program, Node step);

// Throws Fault for a quote or comment that is never closed, and for a NUL byte, but not in a statement that
// the step had when it was admitted.
void require_whole_sql(const Program& program, Node step, sql::Dialect::Family family,
                       const StepDefinition& admitted = {});

// The plan's parameters that a step uses, each with where it does. If strict, it throws Fault for a result of
// no step, and for SQL that its database would be sure to refuse.
std::vector<std::pair<std::string, Place>> parameters_used(const Program& program, Node step,
                                                           std::optional<sql::Dialect::Family> family,
                                                           bool is_strict = true);

// The plan's parameters, and as "step.column" the results that the step uses. Code gets the step's own as
// well. A result of a step that has not succeeded is NULL.
Parameters scope_of(const Program& program, const PlanState& state, Node step, const StepBody& work);

// For a step with for_each: what each row adds to that scope. A compensation gets the step's own results for
// the row as well.
Rows rows_for(const Program& program, const PlanState& state, Node step);
// The step whose rows those are. Empty if they are the items of a parameter, or there is no for_each.
std::optional<Node> source_of_rows(const Program& program, Node step);

// Whether the step's `when` holds. Throws BadExpression.
bool predicate_holds(const Program& program, const PlanState& state, Node step, base::Moment now);
bool depends_on_clock(const Expression& predicate);

}  // namespace flextx::tm::flex
