#pragma once

#include <vector>

#include "tm/runtime/settings.hpp"

namespace flextx::cli {

// Whether the log can be written, kept and read. A log that does not exist is not created.
std::vector<xa::Finding> inspect_log(const tm::Settings& settings);

}  // namespace flextx::cli
