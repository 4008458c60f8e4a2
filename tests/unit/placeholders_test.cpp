#include "xa/placeholders.hpp"

#include "tests/support/catch.hpp"

namespace flextx::xa {
namespace {

constexpr Dialect postgres{Dialect::Family::postgres, false};
constexpr Dialect mysql{Dialect::Family::mysql, true};
constexpr Dialect mysql_without_escapes{Dialect::Family::mysql, false};

TEST_CASE("placeholders are found outside literals and names and comments") {
  const auto [dialect, sql, expected] = GENERATE(table<Dialect, std::string, std::string>({
      {postgres, ":a + :b_2*:a", "$1 + $2*$3"},
      {postgres, ":a::int, b[1:n], b[i:j], f(x := :a)", "$1::int, b[1:n], b[i:j], f(x := $2)"},
      {postgres, R"('it''s :x', "a"":x", '\', :a)", R"('it''s :x', "a"":x", '\', $1)"},
      {postgres, R"(E'\' :x', date'\', :a)", R"(E'\' :x', date'\', $1)"},
      {postgres, "$$ :x $$ $t$ $$ :x $t$ a$b$ :a", "$$ :x $$ $t$ $$ :x $t$ a$b$ $1"},
      {postgres, "/* /* :x */ :x */ :a --:x\n:a # :a", "/* /* :x */ :x */ $1 --:x\n$2 # $3"},
      {postgres, ":größe ':x", "$1 ':x"},
      {mysql, R"('\' :x', "\" :x", `:x\`, :a)", R"('\' :x', "\" :x", `:x\`, ?)"},
      {mysql, "/* /* :x */ :a # :x\n1--:a -- :x", "/* /* :x */ ? # :x\n1--? -- :x"},
      {mysql, "@v := :a", "@v := ?"},
      {mysql_without_escapes, R"('\', :a)", R"('\', ?)"},
  }));
  CHECK(find_placeholders(sql, dialect).sql == expected);
}

TEST_CASE("placeholders are named in the order in which they are bound") {
  CHECK(find_placeholders(":b, :a, :b", mysql).names == std::vector<std::string>{"b", "a", "b"});
}

}  // namespace
}  // namespace flextx::xa
