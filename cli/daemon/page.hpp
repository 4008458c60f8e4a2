#pragma once

#include <string>

#include "cli/commands.hpp"

namespace flextx::cli {

// It has no script, and loads nothing.
std::string status_page(const std::string& manager, const Overview& overview);

// An SVG element with a box for each step, from left to right in their order.
std::string draw_progress(const tm::codec::StoredPlan& plan);

// For an element's text, or an attribute's value in double quotes.
std::string escape(std::string_view text);

}  // namespace flextx::cli
