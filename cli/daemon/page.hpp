#pragma once

#include <string>

#include "cli/commands.hpp"

namespace flextx::cli {

// It has no script, and loads nothing.
std::string status_page(const std::string& manager, const Overview& overview);

}  // namespace flextx::cli
