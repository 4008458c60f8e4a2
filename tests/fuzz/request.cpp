// The reader of JSON, and the filling in of an HTTP request.
#include "tm/flex/request.hpp"

#include <algorithm>

#include "tests/fuzz/target.hpp"
#include "tm/flex/json.hpp"

namespace flextx::test::fuzz {
namespace {

using tm::flex::fill_in;
using tm::flex::Json;

template <class Call>
auto unless_refused(Call call) -> std::optional<decltype(call())> {
  try {
    return call();
  } catch (const Error&) {
    return std::nullopt;
  }
}

void check_json(const Json& json) {
  const std::string text = json.to_text();
  require(Json::parse(text).to_text() == text, "JSON is read as it was written");
  const Value value = json.to_value();
  require(Json::parse(Json::from(value).to_text()).to_value() == value, "a value of a reply can be sent on");
  for (const Json& item : json.items) check_json(item);
}

void check_as_value(const std::string& input) {
  const auto filled = unless_refused(
      [&] { return fill_in({"e", "PUT", "/a/:v?q=:v", R"([":v"])", {{"X", ":v"}}}, {{"v", input}}); });
  if (!filled) return;
  const auto is_delimiter = [](unsigned char c) {
    return c <= ' ' || c == '/' || c == '?' || c == '&' || c == '#';
  };
  require(std::ranges::count_if(filled->path, is_delimiter) == 3, "a value adds no delimiter to a path");
  require(filled->headers.at("X").find_first_of("\r\n") == std::string::npos, "a value stays in its header");
  const Json body = Json::parse(filled->json);
  require(body.items.size() == 1 && body.items[0].text == input, "a value stays in its string");
}

void check_as_request(const HttpRequest& request) {
  const auto names = unless_refused([&] { return tm::flex::names_in(request); });
  if (!names) return;
  Parameters values;
  for (const std::string& name : *names) values[name] = "x";
  require(unless_refused([&] { return fill_in(request, values); }).has_value(), "names_in misses no name");
}

}  // namespace

std::vector<std::string> seeds() {
  return {R"({"a": [1.50, -2E+3, 7e-2, 1e300, true, null], "b": {"c": ":car.id", "\u00e9\n": "::x"}})",
          "-12.5e1", "/a/:b.c/ch_:d/e:f?g=:h&i=%20"};
}

void check(std::string_view input) {
  if (const auto json = unless_refused([&] { return Json::parse(input); })) check_json(*json);
  check_as_value(std::string(input));
  check_as_request({"e", "PUT", std::string(input)});
  check_as_request({"e", "PUT", "", std::string(input)});
}

}  // namespace flextx::test::fuzz
