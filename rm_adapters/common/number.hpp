#pragma once

#include <charconv>
#include <string_view>

namespace flextx::rm {

// The number with which a server's text starts, or zero. The locale plays no part.
template <class Number>
Number parse_number(std::string_view text) {
  Number number{};
  std::from_chars(text.data(), text.data() + text.size(), number);
  return number;
}

}  // namespace flextx::rm
