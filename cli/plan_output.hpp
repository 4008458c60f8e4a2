#pragma once

#include "cli/commands.hpp"
#include "tm/flex/program.hpp"

namespace flextx::cli {

void print_progress(Output& output, const tm::flex::Program& program, const StepReport& step);
Exit print_outcome(Output& output, const PlanReport& report);

// A database's message can quote users' data, which must not drive the terminal.
std::string printable(std::string text);
// "committed", "rolled_back" or "undecided".
const char* to_word(PlanOutcome outcome);

}  // namespace flextx::cli
