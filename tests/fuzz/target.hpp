// What each fuzz target defines. libfuzzer.cpp and quick.cpp are the two ways to drive one.
#pragma once

#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.hpp"

namespace flextx::test::fuzz {

// Well-formed inputs to start from.
std::vector<std::string> seeds();
// Throws if a property fails.
void check(std::string_view input);

inline void require(bool holds, const char* property) {
  if (!holds) throw std::logic_error(std::string("it does not hold that ") + property);
}

// Empty if the decoder refuses, which it may do in this way only.
template <class Decode>
auto unless_malformed(Decode decode) -> std::optional<decltype(decode())> {
  try {
    return decode();
  } catch (const base::Malformed&) {
    return std::nullopt;
  }
}

}  // namespace flextx::test::fuzz
