// The commands and their options, from which both the parser and the help are made.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "cli/commands.hpp"

namespace flextx::cli {

struct Option {
  const char* name;
  std::string_view value;  // what it takes, if anything
  std::string_view help;
  bool repeats = false;
};

struct Command {
  std::string_view name;
  Exit (*run)(const Invocation&);
  std::vector<std::string_view> arguments;  // the last may end in "...", or be in brackets
  std::string_view summary;
  std::vector<Option> options;
  std::string_view notes;
};

std::span<const Command> commands();
// Those that go with every command.
std::span<const Option> common_options();

std::string usage();
std::string usage(const Command& command);

}  // namespace flextx::cli
