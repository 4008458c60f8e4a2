#pragma once

#include <string>
#include <string_view>

namespace flextx::cli::page {

// For an element's text, or an attribute's value in double quotes.
std::string escape(std::string_view text);

// Everything before the body's content. It forbids scripts, and loading anything.
std::string head(std::string_view title);

}  // namespace flextx::cli::page
