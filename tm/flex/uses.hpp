// The values that a step takes: the plan's parameters, as :name, and other steps' results, as :step.column.
#pragma once

#include <set>
#include <string>
#include <utility>

#include "tm/flex/program.hpp"
#include "xa/placeholders.hpp"

namespace flextx::tm::flex {

// Steps and columns. It needs no database, so it takes what the SQL would mean in any dialect. Throws Fault.
std::set<std::pair<Node, std::string>> results_used(const Program& program, Node step);

// The plan's parameters that a step uses, each with where it does. Throws Fault for a result of no step.
std::vector<std::pair<std::string, Place>> parameters_used(const Program& program, Node step,
                                                           std::optional<xa::Dialect::Family> family,
                                                           bool checks_steps = true);

}  // namespace flextx::tm::flex
