#pragma once

#include "cli/commands.hpp"
#include "tm/flex/progress.hpp"

namespace flextx::cli {

void print_progress(Output& output, const tm::flex::Program& program, const StepReport& step);
Exit print_outcome(Output& output, const PlanReport& report);

// "prepared", "attempt 2 failed: ..." and so on.
std::string describe_step(const tm::flex::StepDefinition& written, const tm::flex::Progress& progress);
// "committed", "rolled_back" or "undecided".
const char* to_word(PlanOutcome outcome);

}  // namespace flextx::cli
