#include "tm/flex/expression.hpp"

#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

using tm::flex::Expression;

bool holds(const std::string& text) {
  const Parameters values{{"n", 7},        {"price", "99.50"},       {"city", "O'Hare"}, {"car.id", nullptr},
                          {"rate", 99.99}, {"big", 9007199254740993}};
  return Expression::parse(text, Expression::Names::values).holds([&](const std::string& name) {
    return values.at(name);
  });
}

TEST_CASE("a predicate has the usual precedence and compares decimals as numbers") {
  for (const char* text : {"1 + 2 * 3 = n", "(1 + 2) * 3 > n", "n - 2 - 2 == 3", "n / 2 = 3.5", "-n < 0",
                           ":n <> 8", "true or false and false", "not n = 8", "price < 100", "price < '100'",
                           "price = 99.5", "price = '99.5'", "rate = 99.99", "city = 'O''Hare'", "city < 'P'",
                           "'007' != '7'", "big > 9007199254740992", "car.id = 1 or n = 7"}) {
    CAPTURE(text);
    CHECK(holds(text));
  }
  for (const char* text :
       {"car.id = 1", "not car.id = 1", "car.id + 1 > 0 and true", "n >= 8", "''  = ''''"}) {
    CAPTURE(text);
    CHECK_FALSE(holds(text));
  }
}

TEST_CASE("a predicate's arithmetic is exact") {
  for (const char* text : {"'1.10' * 3 = 3.30", "0.1 + 0.2 = 0.3", "rate + 0.01 = 100", "n / 3 * 3 = n",
                           "'1.000000000000000000001' > 1", "big * big - 1 < big * big"}) {
    CAPTURE(text);
    CHECK(holds(text));
  }
}

TEST_CASE("a predicate computes with hundredths as integers compute with cents") {
  const auto decimal = [](int hundredths) {
    return std::to_string(hundredths / 100) + "." + std::to_string(100 + hundredths % 100).substr(1);
  };
  const auto amounts = {0, 1, 2, 10, 25, 99, 100, 101, 110, 200, 1000, 9999};
  for (const int a : amounts) {
    for (const int b : amounts) {
      CAPTURE(a, b);
      const auto gives = [&](const std::string& operation, const std::string& result) {
        return holds(("(" + decimal(a)).append(operation).append(decimal(b)).append(")").append(result));
      };
      CHECK(gives(" + ", " * 100 = " + std::to_string(a + b)));
      CHECK(gives(" - ", " * 100 = " + std::to_string(a - b)));
      CHECK(gives(" * ", " * 10000 = " + std::to_string(a * b)));
      CHECK(gives(" < ", "") == (a < b));
      if (b != 0) CHECK(gives(" / ", " * " + std::to_string(b) + " = " + std::to_string(a)));
    }
  }
}

TEST_CASE("a bad expression is refused with the place and the cause") {
  const auto [text, message] = GENERATE(table<std::string, std::string>({
      {"", "found the end at character 1"},
      {"n && n", "found '&&' (write and, or, not) at character 3"},
      {"(n > 1", "expected ')'"},
      {"city = 'Oslo", "a quotation is not closed at character 8"},
      {"1 < n < 9", "found '<'"},
      {"n > 1x", "expected a number"},
      {"city > 1", "'O'Hare' is not a number"},
      {"n / 0", "divides by zero"},
      {std::string(100'000, '(') + "n", "nested more than 32 deep"},
      {std::string(100'000, '-') + "n", "nested more than 32 deep"},
  }));
  CHECK_THROWS_WITH(holds(text), has(message));
}

}  // namespace
}  // namespace flextx::test
