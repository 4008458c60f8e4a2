// Each engine's column types with their edge values, and the settings that change how those are printed.
#pragma once

#include <string>
#include <vector>

#include "tests/support/client.hpp"

namespace flextx::test {

struct ColumnType {
  std::string declaration;
  std::vector<std::string> literals;
  bool equals_literal = true;  // whether `column = literal` is valid
};

// Makes the user-defined ones among them. The numbers include some random ones, from a fixed seed.
std::vector<ColumnType> column_types(Engine engine, const Client& client);

// Each is the statements that bring a new session into that state. The first is the default.
using Settings = std::vector<std::string>;
std::vector<Settings> output_settings(Engine engine);

}  // namespace flextx::test
