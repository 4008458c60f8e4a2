// The changes that can be made to a plan while it runs.
#pragma once

#include <functional>
#include <string>

#include "tm/flex/progress.hpp"

namespace flextx::tm {

// Edits a copy of the program's definition, and says what it has done. Throws flex::Fault.
using Change = std::function<std::string(const flex::Program&, const flex::PlanState&, flex::Definition&)>;

Change set_vital(std::string_view step, bool is_vital);
Change set_retry(std::string_view step, Retry settings);
Change set_accept(std::string steps);
// For one whose compensation can never succeed as it is.
Change set_compensation(std::string_view step, std::string sql);
Change add_contingent(flex::StepDefinition step);
Change remove_contingent(std::string_view step);

}  // namespace flextx::tm
