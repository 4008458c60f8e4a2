#pragma once

#include <string>

#include "cli/commands.hpp"

namespace flextx::cli::page {

// An SVG element with a box for each step, from left to right in their order.
std::string draw_progress(const tm::codec::StoredPlan& plan);

}  // namespace flextx::cli::page
