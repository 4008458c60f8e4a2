#include "tm/flex/json.hpp"

#include <algorithm>
#include <array>
#include <boost/json/basic_parser_impl.hpp>
#include <boost/json/serialize.hpp>

#include "sql/sql_type.hpp"

namespace flextx::tm::flex {
namespace {

// What Boost's parser tells of the parts that it meets. Its own tree would keep no digits.
class JsonBuilder {
 public:
  using Problem = boost::json::error_code;
  using Text = boost::json::string_view;

  static constexpr std::size_t max_object_size = std::numeric_limits<std::size_t>::max();
  static constexpr std::size_t max_array_size = max_object_size;
  static constexpr std::size_t max_key_size = max_object_size;
  static constexpr std::size_t max_string_size = max_object_size;

  Json take() { return std::move(open_.front().items.front()); }

  static bool on_document_begin(Problem& /*problem*/) { return true; }
  static bool on_document_end(Problem& /*problem*/) { return true; }
  static bool on_comment_part(Text /*part*/, Problem& /*problem*/) { return true; }
  static bool on_comment(Text /*part*/, Problem& /*problem*/) { return true; }
  bool on_object_begin(Problem& /*problem*/) { return open(Json::Kind::object); }
  bool on_object_end(std::size_t /*size*/, Problem& /*problem*/) { return close(); }
  bool on_array_begin(Problem& /*problem*/) { return open(Json::Kind::array); }
  bool on_array_end(std::size_t /*size*/, Problem& /*problem*/) { return close(); }
  bool on_key_part(Text part, std::size_t /*size*/, Problem& /*problem*/) { return extend(next_.name, part); }
  bool on_key(Text part, std::size_t /*size*/, Problem& /*problem*/) { return extend(next_.name, part); }
  bool on_string_part(Text part, std::size_t /*size*/, Problem& /*problem*/) {
    return extend(next_.text, part);
  }
  bool on_string(Text part, std::size_t /*size*/, Problem& /*problem*/) {
    return add(Json::Kind::string, part);
  }
  bool on_number_part(Text part, Problem& /*problem*/) { return extend(next_.text, part); }
  bool on_int64(std::int64_t /*number*/, Text part, Problem& /*problem*/) {
    return add(Json::Kind::number, part);
  }
  bool on_uint64(std::uint64_t /*number*/, Text part, Problem& /*problem*/) {
    return add(Json::Kind::number, part);
  }
  bool on_double(double /*number*/, Text part, Problem& /*problem*/) { return add(Json::Kind::number, part); }
  bool on_bool(bool truth, Problem& /*problem*/) {
    return add(Json::Kind::boolean, truth ? "true" : "false");
  }
  bool on_null(Problem& /*problem*/) { return add(Json::Kind::null, ""); }

 private:
  static bool extend(std::string& text, Text part) {
    text.append(part.data(), part.size());
    return true;
  }
  bool add(Json::Kind kind, Text last_part) {
    next_.kind = kind;
    extend(next_.text, last_part);
    open_.back().items.push_back(std::exchange(next_, {}));
    return true;
  }
  bool open(Json::Kind kind) {
    next_.kind = kind;
    open_.push_back(std::exchange(next_, {}));
    return true;
  }
  bool close() {
    Json whole = std::move(open_.back());
    open_.pop_back();
    open_.back().items.push_back(std::move(whole));
    return true;
  }

  std::vector<Json> open_ = std::vector<Json>(1);  // the first holds the document
  Json next_;
};

std::string in_json_quotes(const std::string& text) {
  return boost::json::serialize(boost::json::string_view(text));
}

// JSON has no plus sign and no leading zero, and wants a digit on each side of the point.
std::string as_json_number(std::string_view decimal) {
  const std::string sign = decimal.starts_with('-') ? "-" : "";
  if (decimal.ends_with('.')) decimal.remove_suffix(1);
  decimal.remove_prefix(std::min(decimal.find_first_not_of("+-0"), decimal.size()));
  return sign + (decimal.empty() || decimal.starts_with('.') ? "0" : "") + std::string(decimal);
}

Json json_of_real(double real, bool is_single) {
  if (!std::isfinite(real)) throw Error("JSON has no infinity and no NaN");
  std::array<char, 32> digits{};
  const auto written = is_single ? std::to_chars(digits.begin(), digits.end(), static_cast<float>(real))
                                 : std::to_chars(digits.begin(), digits.end(), real);
  return {Json::Kind::number, {digits.data(), written.ptr}};
}

Json json_of_text(const Value& value) {
  const std::string& text = value.text();
  if (sql::is_json(value)) return Json::parse(text);
  if (sql::type_of(value) == sql::SqlType::decimal) {
    if (!sql::is_decimal(text)) throw Error("JSON has no infinity and no NaN");
    return {Json::Kind::number, as_json_number(text)};
  }
  try {
    return Json::parse(in_json_quotes(text));
  } catch (const Error&) {
    throw Error("it is text that is not UTF-8");
  }
}

// Some services write an exact amount as 1.25E+3. A number with a vast exponent stays as it is.
std::string without_exponent(const std::string& number) {
  constexpr int largest_exponent = 38;
  const std::size_t mark = number.find_first_of("eE");
  if (mark == std::string::npos) return number;
  int exponent = 0;
  const char* const start = number.data() + mark + (number[mark + 1] == '+' ? 2 : 1);
  if (std::from_chars(start, number.data() + number.size(), exponent).ec != std::errc() ||
      exponent < -largest_exponent || exponent > largest_exponent)
    return number;
  const std::string sign = number.starts_with('-') ? "-" : "";
  std::string digits = number.substr(sign.size(), mark - sign.size());
  std::size_t point = std::min(digits.find('.'), digits.size());
  digits.erase(point, 1);
  const auto shift = static_cast<std::size_t>(std::abs(exponent));
  exponent < 0 ? void(digits.insert(0, shift, '0')) : void(point += shift);
  digits.resize(std::max(digits.size(), point), '0');
  return as_json_number(sign + digits.insert(point, "."));
}

Value value_of_number(const std::string& digits) {
  const char* const end = digits.data() + digits.size();
  std::int64_t integer = 0;
  if (const auto read = std::from_chars(digits.data(), end, integer);
      read.ptr == end && read.ec == std::errc())
    return integer;
  if (sql::is_decimal(digits)) return Decimal(digits);
  double real = 0;
  return std::from_chars(digits.data(), end, real).ec == std::errc() ? Value(real) : Value(digits);
}

}  // namespace

Json Json::parse(std::string_view text) {
  boost::json::parse_options options;
  options.max_depth = deepest_nesting;
  boost::json::basic_parser<JsonBuilder> parser(options);
  JsonBuilder::Problem problem;
  const std::size_t used = parser.write_some(false, text.data(), text.size(), problem);
  if (problem) throw Error("it is not JSON: " + problem.message() + " at byte " + std::to_string(used + 1));
  if (used < text.size()) throw Error("it is not JSON: more follows its end");
  return parser.handler().take();
}

Json Json::from(const Value& value) {
  const sql::SqlType type = sql::type_of(value);
  if (type == sql::SqlType::list) {
    Json array{Kind::array};
    for (const Value& item : sql::items_of(value)) array.items.push_back(from(item));
    return array;
  }
  if (value.is_null()) return {};
  if (type == sql::SqlType::boolean) return {Kind::boolean, value.integer() != 0 ? "true" : "false"};
  if (std::holds_alternative<std::int64_t>(value.variant()))
    return {Kind::number, std::to_string(value.integer())};
  if (std::holds_alternative<double>(value.variant()))
    return json_of_real(value.real(), type == sql::SqlType::single);
  if (std::holds_alternative<Blob>(value.variant()))
    throw Error("it is binary data; encode it as text first");
  return json_of_text(value);
}

std::string Json::to_text() const {
  if (kind == Kind::null) return "null";
  if (kind == Kind::string) return in_json_quotes(text);
  if (kind != Kind::array && kind != Kind::object) return text;
  std::string whole = kind == Kind::array ? "[" : "{";
  for (const Json& item : items) {
    if (&item != items.data()) whole += ',';
    if (kind == Kind::object) whole.append(in_json_quotes(item.name)).append(":");
    whole += item.to_text();
  }
  return whole + (kind == Kind::array ? "]" : "}");
}

Value Json::to_value() const {
  switch (kind) {
    case Kind::null: return nullptr;
    case Kind::boolean: return text == "true";
    case Kind::number: return value_of_number(without_exponent(text));
    case Kind::string: return text;
    case Kind::array:
    case Kind::object: break;
  }
  return sql::with_type(to_text(), sql::SqlType::json);
}

const Json* Json::find(std::string_view member) const {
  const auto found = std::ranges::find(items.rbegin(), items.rend(), member, &Json::name);
  return kind == Kind::object && found != items.rend() ? &*found : nullptr;
}

}  // namespace flextx::tm::flex
