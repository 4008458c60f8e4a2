#pragma once

#include <vector>

#include "tm/engine/settings.hpp"

namespace flextx::cli {

// Whether the log can be written, kept and read. A log that does not exist is not created.
std::vector<xa::Finding> inspect_log(const tm::Settings& settings);

// For a command that must not create the log. Throws BadInput if there is none.
void require_log(const tm::Settings& settings);

}  // namespace flextx::cli
