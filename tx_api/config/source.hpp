#pragma once

#include <flextx/configuration.hpp>
#include <optional>
#include <vector>

#include "base/file_system.hpp"

namespace flextx::api {

// Where a configuration's keys come from.
struct Source {
  base::Path file;  // for messages and relative paths; it is read only if there is no text
  std::optional<std::string> text;
  std::vector<std::pair<std::string, Value>> overrides;  // by dotted key
};

}  // namespace flextx::api

struct FLEXTX_LOCAL flextx::Configuration::State : api::Source {};
