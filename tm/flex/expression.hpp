// The language of a plan's conditions, such as "(northwest or united) and car" or "hour >= 8 and cost < 100".
#pragma once

#include <flextx/value.hpp>
#include <functional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::tm::flex {

class BadExpression : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

struct Expression {
  enum class Kind {
    constant,
    name,
    call,  // of `text`, on one name
    negation,
    all,
    any,
    comparison,  // by the operator in `text`
    arithmetic,  // likewise
  };

  // Where names are steps there is no subtraction, so a name may hold a hyphen.
  enum class Names { steps, values };

  static constexpr int deepest_nesting = 32;

  // Throws BadExpression, which says where and why.
  static Expression parse(std::string_view text, Names names);

  // In the order in which they are written, with repeats.
  std::vector<std::string> names() const;
  // As in SQL, a comparison with NULL holds neither way. Throws BadExpression for a value of the wrong type.
  bool holds(const std::function<Value(const std::string& name)>& look_up) const;

  Kind kind = Kind::constant;
  std::string text;
  Value value;
  std::vector<Expression> operands;
};

}  // namespace flextx::tm::flex
