// JSON whose numbers keep their digits, since an amount of money must not pass through a double.
#pragma once

#include <flextx/value.hpp>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::tm::flex {

struct Json {
  enum class Kind { null, boolean, number, string, array, object };

  static constexpr std::size_t deepest_nesting = 64;

  // Both throw Error, with the cause.
  static Json parse(std::string_view text);
  static Json from(const Value& value);

  std::string to_text() const;
  // An array or an object becomes its text, and is JSON again in from().
  Value to_value() const;
  // Of an object. Null if it has no such member.
  const Json* find(std::string_view member) const;

  Kind kind = Kind::null;
  std::string text;         // of a boolean, a number or a string
  std::vector<Json> items;  // of an array or an object
  std::string name;         // if it is a member of an object
};

}  // namespace flextx::tm::flex
