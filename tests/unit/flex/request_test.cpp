#include "tm/flex/request.hpp"

#include <boost/algorithm/hex.hpp>
#include <flextx/flextx.hpp>
#include <random>

#include "tests/support/catch.hpp"
#include "tm/flex/json.hpp"

namespace flextx::test {
namespace {

using tm::flex::fill_in;
using tm::flex::Json;

std::string percent_decoded(const std::string& text) {
  std::string decoded;
  for (std::size_t at = 0; at < text.size(); at += text[at] == '%' ? 3 : 1)
    decoded += text[at] == '%' ? boost::algorithm::unhex(text.substr(at + 1, 2)) : text.substr(at, 1);
  return decoded;
}

std::string awkward_text(std::mt19937& random) {
  static const std::vector<std::string> pieces{"/",  ".", "..", "?", "#",  "&",  "=", "%", "%2F", ":v",  "\"",
                                               "\\", "}", ",",  " ", "\r", "\n", "é", "a", ";",   {'\0'}};
  std::string text;
  for (auto count = random() % 5; count > 0; --count) text += pieces[random() % pieces.size()];
  return text;
}

// The text must be all that there is between the two, and hold no delimiter.
void check_encoded(const std::string& before, const std::string& after, const std::string& text) {
  const std::string path = fill_in({"e", "GET", before + ":v" + after}, {{"v", text}}).path;
  REQUIRE((path.starts_with(before) && path.ends_with(after)));
  const std::string middle = path.substr(before.size(), path.size() - before.size() - after.size());
  CHECK(middle.find_first_not_of("abcdefghijklmnopqrstuvwxyzABCDEF0123456789%.") == std::string::npos);
  CHECK(percent_decoded(middle) == text);
}

TEST_CASE("any text stays in its place in a request or is refused") {
  std::mt19937 random(18);
  for (int run = 0; run < 1000; ++run) {
    const std::string text = awkward_text(random);
    CAPTURE(text);
    const Parameters values{{"v", text}};
    check_encoded("/a?q=", "&r=1", text);
    if (text.empty() || text == "." || text == "..") {
      CHECK_THROWS_WITH(fill_in({"e", "GET", "/a/:v/b"}, values), has("would lead to another path"));
    } else {
      check_encoded("/a/", "/b", text);
    }
    const HttpRequest with_header{.endpoint = "e", .headers = {{"X", ":v"}}};
    if (text.find_first_of(std::string{'\r', '\n', '\0'}) != std::string::npos) {
      CHECK_THROWS_WITH(fill_in(with_header, values), has("line break"));
    } else {
      CHECK(fill_in(with_header, values).headers.at("X") == text);
    }
    const Json body = Json::parse(fill_in({.endpoint = "e", .json = R"({"a": ":v"})"}, values).json);
    REQUIRE(body.items.size() == 1);
    CHECK(body.items[0].to_value() == Value(text));
  }
}

TEST_CASE("a value goes into JSON with its type or is refused") {
  const auto body = [](const Value& value) {
    return fill_in({.endpoint = "e", .json = R"(":v")"}, {{"v", value}}).json;
  };
  CHECK(body(List{1, "1", true, nullptr, 0.1, Decimal("+007.50"), Decimal("-.5"), Decimal("5.")}) ==
        R"([1,"1",true,null,0.1,7.50,-0.5,5])");
  CHECK_THROWS_WITH(body(Blob(1)), has(":v cannot be sent: it is binary data"));
  CHECK_THROWS_WITH(body("\xFF"), has("not UTF-8"));
  CHECK_THROWS_WITH(body(std::numeric_limits<double>::infinity()), has("no infinity"));
  CHECK_THROWS_WITH(fill_in({"e", "GET", "/:v"}, {{"v", nullptr}}), has(":v is NULL"));
  CHECK_THROWS_WITH(fill_in({"e", "GET", "?q=:v"}, {{"v", List{1}}}), has(":v is not a single value"));
}

TEST_CASE("a number in JSON is read exactly") {
  const auto [written, exact] =
      GENERATE(table<std::string, std::string>({{"0.10", "0.10"},
                                                {"-9223372036854775808", "-9223372036854775808"},
                                                {"18446744073709551617", "18446744073709551617"},
                                                {"1.25E+3", "1250"},
                                                {"-1.2345678901234567891e2", "-123.45678901234567891"},
                                                {"15e-4", "0.0015"},
                                                {"0E-3", "0.000"},
                                                {"1e300", "1e+300"}}));
  CHECK(Json::from(Json::parse(written).to_value()).to_text() == exact);
}

TEST_CASE("text that is not one JSON value within the bound on depth is refused") {
  const std::string text = GENERATE(as<std::string>(), "", "{", "[1,]", "1 2", "NaN", "\"\xFF\"",
                                    std::string(65, '[') + std::string(65, ']'));
  CHECK_THROWS_WITH(Json::parse(text), has("it is not JSON"));
}

}  // namespace
}  // namespace flextx::test
