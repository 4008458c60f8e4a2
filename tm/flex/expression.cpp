#include "tm/flex/expression.hpp"

#include <charconv>
#include <compare>
#include <optional>
#include <variant>

namespace flextx::tm::flex {
namespace {

using Form = Expression::Kind;
// Wide enough for every 64-bit integer.
using Number = long double;
using Null = std::monostate;
using Operand = std::variant<Null, Number, std::string>;

// Databases return their exact decimals as text.
std::optional<Number> as_number(const Operand& operand) {
  if (const auto* number = std::get_if<Number>(&operand)) return *number;
  const auto& text = std::get<std::string>(operand);
  const auto is_all = [&](auto& value) {
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
    return error == std::errc{} && end == text.data() + text.size();
  };
  if (std::int64_t integer = 0; is_all(integer)) return static_cast<Number>(integer);
  if (double real = 0; is_all(real)) return real;
  return std::nullopt;
}

Number require_number(const Operand& operand) {
  if (const auto number = as_number(operand)) return *number;
  throw BadExpression("'" + std::get<std::string>(operand).substr(0, 40) + "' is not a number");
}

bool is_null(const Operand& operand) { return std::holds_alternative<Null>(operand); }
bool is_decimal(const Operand& text) { return std::get<std::string>(text).find('.') != std::string::npos; }
Operand truth(bool value) { return Number(value ? 1 : 0); }

bool compare(std::string_view relation, const Operand& left, const Operand& right) {
  const bool equality = relation == "=" || relation == "==" || relation == "!=" || relation == "<>";
  const bool texts = std::holds_alternative<std::string>(left) && std::holds_alternative<std::string>(right);
  const bool as_text = texts && (!as_number(left) || !as_number(right) ||
                                 (equality && !is_decimal(left) && !is_decimal(right)));
  const std::partial_ordering order = as_text ? std::get<std::string>(left) <=> std::get<std::string>(right)
                                              : require_number(left) <=> require_number(right);
  if (equality) return std::is_eq(order) == relation.starts_with('=');
  if (std::is_eq(order)) return relation.ends_with('=');
  return relation.starts_with('<') ? std::is_lt(order) : std::is_gt(order);
}

Number calculate(char operation, Number left, Number right) {
  if (operation == '+') return left + right;
  if (operation == '-') return left - right;
  if (operation == '*') return left * right;
  if (right == 0) throw BadExpression("it divides by zero");
  return left / right;
}

struct Evaluation {
  Operand operator()(std::nullptr_t) const { return Null{}; }
  Operand operator()(std::int64_t integer) const { return static_cast<Number>(integer); }
  Operand operator()(double real) const { return Number(real); }
  Operand operator()(const std::string& text) const { return text; }
  Operand operator()(const Blob&) const { throw BadExpression("a blob cannot be compared"); }

  Operand of(const Expression& expression) const {
    switch (expression.kind) {
      case Form::constant: return std::visit(*this, expression.value.variant());
      case Form::name: return std::visit(*this, look_up(expression.text).variant());
      case Form::call: throw BadExpression("there is no function " + expression.text);
      case Form::all:
      case Form::any: return of_list(expression);
      case Form::negation:
      case Form::comparison:
      case Form::arithmetic: break;
    }
    const Operand left = of(expression.operands.front());
    if (is_null(left)) return Null{};
    if (expression.kind == Form::negation) return truth(require_number(left) == 0);
    const Operand right = of(expression.operands.back());
    if (is_null(right)) return Null{};
    if (expression.kind == Form::comparison) return truth(compare(expression.text, left, right));
    return calculate(expression.text.front(), require_number(left), require_number(right));
  }

  Operand of_list(const Expression& list) const {
    const bool decisive = list.kind == Form::any;
    bool unknown = false;
    for (const Expression& expression : list.operands) {
      const Operand operand = of(expression);
      unknown |= is_null(operand);
      if (!is_null(operand) && (require_number(operand) != 0) == decisive) return truth(decisive);
    }
    return unknown ? Null{} : truth(!decisive);
  }

  const std::function<Value(const std::string&)>& look_up;
};

void collect_names(const Expression& expression, std::vector<std::string>& names) {
  if (expression.kind == Form::name) names.push_back(expression.text);
  for (const Expression& operand : expression.operands) collect_names(operand, names);
}

}  // namespace

std::vector<std::string> Expression::names() const {
  std::vector<std::string> found;
  collect_names(*this, found);
  return found;
}

bool Expression::holds(const std::function<Value(const std::string&)>& look_up) const {
  const Operand result = Evaluation{look_up}.of(*this);
  return !is_null(result) && require_number(result) != 0;
}

}  // namespace flextx::tm::flex
