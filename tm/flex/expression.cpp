#include "tm/flex/expression.hpp"

#include <algorithm>
#include <array>
#include <boost/multiprecision/cpp_int.hpp>
#include <charconv>
#include <cmath>
#include <initializer_list>
#include <optional>
#include <variant>

#include "sql/sql_type.hpp"

namespace flextx::tm::flex {
namespace {

using Form = Expression::Kind;
// Exact, so that 1.10 * 3 is 3.30.
using Integer =
    boost::multiprecision::number<boost::multiprecision::cpp_int_backend<>, boost::multiprecision::et_off>;
using Number =
    boost::multiprecision::number<boost::multiprecision::cpp_rational_backend, boost::multiprecision::et_off>;
using Null = std::monostate;
using Operand = std::variant<Null, Number, std::string>;

constexpr unsigned longest_exact = 1000;  // digits

Integer power_of_ten(std::size_t exponent) { return pow(Integer(10), static_cast<unsigned>(exponent)); }

Number from_decimal(std::string_view text) {
  Integer digits = 0;
  for (const char c : text) {
    if (c >= '0' && c <= '9') digits = digits * 10 + (c - '0');
  }
  const std::size_t point = text.find('.');
  // Not by a division: Boost 1.81 gives 1 for the rational 1 divided by an integer.
  const Number size(digits, power_of_ten(point == std::string_view::npos ? 0 : text.size() - point - 1));
  return text.starts_with('-') ? -size : size;
}

// A double counts as the shortest decimal that gives it, and infinity as more than any other number.
Operand from_double(double real) {
  if (std::isnan(real)) return Null{};
  if (std::isinf(real)) return Number(power_of_ten(longest_exact) * (real < 0 ? -1 : 1));
  std::array<char, longest_exact> digits{};
  return from_decimal(
      {digits.data(), std::to_chars(digits.begin(), digits.end(), real, std::chars_format::fixed).ptr});
}

// Databases return their exact decimals as text.
std::optional<Number> as_number(const Operand& operand) {
  if (const auto* number = std::get_if<Number>(&operand)) return *number;
  const auto& text = std::get<std::string>(operand);
  if (text.size() <= longest_exact && sql::is_decimal(text) && !text.starts_with('+'))
    return from_decimal(text);
  double real = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), real);
  if (error != std::errc{} || end != text.data() + text.size() || std::isnan(real)) return std::nullopt;
  return std::get<Number>(from_double(real));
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
  const int order = as_text ? std::get<std::string>(left).compare(std::get<std::string>(right))
                            : require_number(left).compare(require_number(right));
  if (equality) return (order == 0) == relation.starts_with('=');
  if (order == 0) return relation.ends_with('=');
  return relation.starts_with('<') ? order < 0 : order > 0;
}

Number calculate(char operation, const Number& left, const Number& right) {
  if (operation == '+') return left + right;
  if (operation == '-') return left - right;
  if (operation == '*') return left * right;
  if (right == 0) throw BadExpression("it divides by zero");
  return left / right;
}

struct Evaluation {
  Operand operator()(std::nullptr_t) const { return Null{}; }
  Operand operator()(std::int64_t integer) const { return static_cast<Number>(integer); }
  Operand operator()(double real) const { return from_double(real); }
  Operand operator()(const std::string& text) const { return text; }
  Operand operator()(const Blob&) const { throw BadExpression("a blob cannot be compared"); }

  Operand of(const Expression& expression) const {
    switch (expression.kind) {
      case Form::constant:
        if (sql::type_of(expression.value) == sql::SqlType::decimal)
          return require_number(expression.value.text());
        return std::visit(*this, expression.value.variant());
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

bool is_digit(char c) { return c >= '0' && c <= '9'; }
bool is_letter(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_'; }

class Parser {
 public:
  Parser(std::string_view text, Expression::Names names) : text_(text), names_(names) { advance(); }

  Expression whole() {
    Expression expression = alternatives();
    if (!token_.empty()) expected("'and', 'or' or the end");
    return expression;
  }

 private:
  using Rule = Expression (Parser::*)();

  Expression alternatives() { return list(Form::any, "or", &Parser::conjunction); }
  Expression conjunction() { return list(Form::all, "and", &Parser::negation); }

  Expression list(Form kind, std::string_view separator, Rule operand) {
    Expression joined{kind};
    do {
      joined.operands.push_back((this->*operand)());
    } while (take(separator));
    return joined.operands.size() == 1 ? std::move(joined.operands.front()) : std::move(joined);
  }

  Expression negation() {
    if (!take("not")) return comparison();
    Expression negated{Form::negation};
    negated.operands.push_back(nested(&Parser::negation));
    return negated;
  }

  Expression comparison() {
    Expression left = sum();
    if (!is_one_of({"=", "==", "!=", "<>", "<", "<=", ">", ">="})) return left;
    return binary(Form::comparison, std::move(left), &Parser::sum);
  }

  Expression sum() { return chain({"+", "-"}, &Parser::product); }
  Expression product() { return chain({"*", "/"}, &Parser::primary); }

  // Each operator makes the tree one level deeper.
  Expression chain(std::initializer_list<std::string_view> operators, Rule operand) {
    const int outer_depth = depth_;
    Expression left = (this->*operand)();
    while (is_one_of(operators)) {
      descend();
      left = binary(Form::arithmetic, std::move(left), operand);
    }
    depth_ = outer_depth;
    return left;
  }

  Expression binary(Form kind, Expression left, Rule right) {
    Expression joined{kind, std::string(advance())};
    joined.operands.push_back(std::move(left));
    joined.operands.push_back((this->*right)());
    return joined;
  }

  Expression primary() {
    if (take("(")) return closed(nested(&Parser::alternatives));
    if (token_ == "-") {
      descend();
      return binary(Form::arithmetic, {Form::constant, "", 0}, &Parser::primary);
    }
    if (is_one_of({"true", "false"})) return {Form::constant, "", advance() == "true"};
    if (token_.starts_with('\'')) return quoted();
    if (!token_.empty() && is_digit(token_.front())) return number();
    Expression named = name();
    if (!take("(")) return named;
    named.kind = Form::call;
    named.operands.push_back(name());
    return closed(std::move(named));
  }

  Expression name() {
    if (names_ == Expression::Names::values) take(":");  // as in the plan's SQL
    if (token_.empty() || !is_letter(token_.front()) || is_one_of({"and", "or", "not"}))
      expected(names_ == Expression::Names::steps ? "a step's name" : "a name, a number or 'text'");
    return {Form::name, std::string(advance())};
  }

  Expression number() {
    const auto is_all = [&](auto& value) {
      const auto [end, error] = std::from_chars(token_.data(), token_.data() + token_.size(), value);
      return error == std::errc{} && end == token_.data() + token_.size();
    };
    std::int64_t integer = 0;
    double real = 0;
    const bool is_integer = is_all(integer);
    if (!is_integer && !is_all(real)) expected("a number");
    const std::string_view digits = advance();
    if (is_integer) return {Form::constant, "", integer};
    return {Form::constant, "", sql::is_decimal(digits) ? Value(Decimal(digits)) : Value(real)};
  }

  Expression quoted() {
    std::string text;
    do {
      if (token_.size() < 2 || !token_.ends_with('\'')) fail("a quotation is not closed");
      const bool doubled = text_.substr(end_).starts_with('\'');
      text += token_.substr(1, token_.size() - (doubled ? 1 : 2));
      advance();
      if (!doubled) break;
    } while (true);
    return {Form::constant, "", std::move(text)};
  }

  Expression closed(Expression inner) {
    if (!take(")")) expected("')'");
    return inner;
  }

  Expression nested(Rule rule) {
    descend();
    Expression inner = (this->*rule)();
    --depth_;
    return inner;
  }

  void descend() {
    if (++depth_ > Expression::deepest_nesting)
      fail("it is nested more than " + std::to_string(Expression::deepest_nesting) + " deep");
  }

  bool is_one_of(std::initializer_list<std::string_view> tokens) const {
    return std::ranges::count(tokens, token_) > 0;
  }

  bool take(std::string_view token) {
    if (token_ != token) return false;
    advance();
    return true;
  }

  // Returns the token that it leaves.
  std::string_view advance() {
    const std::size_t start = std::min(text_.find_first_not_of(" \t\r\n", end_), text_.size());
    const std::string_view next = token_at(text_.substr(start));
    end_ = start + next.size();
    return std::exchange(token_, next);
  }

  std::string_view token_at(std::string_view rest) const {
    if (rest.empty()) return rest;
    if (rest.front() == '\'') return rest.substr(0, std::min(rest.find('\'', 1), rest.size() - 1) + 1);
    for (const std::string_view pair : {"==", "!=", "<>", "<=", ">=", "&&", "||"}) {
      if (rest.starts_with(pair)) return pair;
    }
    const auto in_word = [](char c) { return is_letter(c) || is_digit(c) || (c & 0x80) != 0; };
    if (!in_word(rest.front())) return rest.substr(0, 1);
    const char joiner = names_ == Expression::Names::steps ? '-' : '.';
    return {rest.begin(), std::ranges::find_if(rest, [&](char c) { return !in_word(c) && c != joiner; })};
  }

  [[noreturn]] void expected(const std::string& what) const {
    const bool is_operator = is_one_of({"&&", "||", "!", "&", "|", ",", "AND", "OR", "NOT"});
    fail("expected " + what + ", found " +
         (token_.empty() ? "the end" : "'" + std::string(token_.substr(0, 40)) + "'") +
         (is_operator ? " (write and, or, not)" : ""));
  }

  [[noreturn]] void fail(const std::string& problem) const {
    throw BadExpression(problem + " at character " + std::to_string(end_ - token_.size() + 1));
  }

  const std::string_view text_;
  const Expression::Names names_;
  std::string_view token_;  // empty at the end
  std::size_t end_ = 0;
  int depth_ = 0;
};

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

Expression Expression::parse(std::string_view text, Names names) { return Parser(text, names).whole(); }

}  // namespace flextx::tm::flex
