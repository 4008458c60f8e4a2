#include "rm_adapters/mysql/bindings.hpp"

#include <algorithm>
#include <array>
#include <boost/algorithm/hex.hpp>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>
#include <set>
#include <string_view>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/statement_checks.hpp"
#include "sql/uses.hpp"
#include "xa/code.hpp"

namespace flextx::rm::mysql {
namespace {

using sql::SqlType;

// MySQL holds decimals and doubles in JSON, and prints both exactly. But it reads any fraction in JSON's text
// as a double, and a long one not even as the nearest (MySQL bug 116160).

struct JsonNumber {
  std::string path;     // as JSON_SET takes it
  std::string literal;  // SQL for the exact number
};

constexpr std::size_t digits_of_a_double = std::numeric_limits<double>::digits10;

template <class Integer>
bool is_integer(std::string_view number) {
  Integer integer = 0;
  const auto [end, error] = std::from_chars(number.begin(), number.end(), integer);
  return error == std::errc() && end == number.end();
}

// As the server prints a double of at most 15 whole digits, if it uses no exponent.
std::string print_double(double real) {
  std::array<char, 128> digits{};
  const char* const end = std::to_chars(digits.begin(), digits.end(), real, std::chars_format::fixed).ptr;
  const std::string text(digits.cbegin(), end);
  return text.find('.') == std::string::npos ? text + ".0" : text;
}

// Nothing if the server reads the number rightly. In SQL, only a number with an exponent is a double.
std::optional<std::string> exact_literal(std::string_view number) {
  if (is_integer<std::int64_t>(number) || is_integer<std::uint64_t>(number)) return std::nullopt;
  const auto real = require_number<double>(number);
  const std::string_view magnitude = number.substr(number.starts_with('-') ? 1 : 0);
  if (magnitude.find('.') > digits_of_a_double || print_double(real) != number) return std::string(number);
  if (magnitude.size() - 1 <= digits_of_a_double) return std::nullopt;
  return std::string(number) + "e0";
}

// Where the string that starts at `quote` ends.
std::size_t end_of_string(std::string_view document, std::size_t quote) {
  std::size_t at = quote + 1;
  while (at < document.size() && document[at] != '"') at += document[at] == '\\' ? 2U : 1U;
  return std::min(at + 1, document.size());
}

// The place in an object or an array.
struct PathLeg {
  std::string_view key;  // with its quotes and escapes, which a path reads as JSON does
  std::size_t index = 0;
};

std::string to_path(const std::vector<PathLeg>& legs) {
  std::string path = "$";
  for (const PathLeg& leg : legs)
    path += leg.key.empty() ? "[" + std::to_string(leg.index) + "]" : "." + std::string(leg.key);
  return path;
}

// The numbers that would change if the server read again a document that it has printed.
std::vector<JsonNumber> find_inexact_numbers(std::string_view document) {
  std::vector<JsonNumber> numbers;
  std::vector<PathLeg> legs;
  std::string_view last_string;
  for (std::size_t at = 0, end = 0; at < document.size(); at = end) {
    const char c = document[at];
    end = at + 1;
    if (c == '"') {
      end = end_of_string(document, at);
      last_string = document.substr(at, end - at);
    } else if (c == '-' || (c >= '0' && c <= '9')) {
      end = std::min(document.find_first_not_of("+-.0123456789eE", at), document.size());
      if (auto literal = exact_literal(document.substr(at, end - at)))
        numbers.push_back({to_path(legs), std::move(*literal)});
    } else if (c == '{' || c == '[') {
      legs.emplace_back();
    } else if (!legs.empty()) {
      if (c == ':') legs.back().key = last_string;
      if (c == ',') ++legs.back().index;
      if (c == '}' || c == ']') legs.pop_back();
    }
  }
  return numbers;
}

using Place = sql::Use::Place;

MYSQL_BIND input(enum_field_types type, const void* data, std::size_t size) {
  MYSQL_BIND bind{};
  bind.buffer_type = type;
  bind.buffer = const_cast<void*>(data);  // the library only reads it
  bind.buffer_length = size;
  return bind;
}

// Past these, the server rounds a decimal or puts the largest that it has in its place.
bool fits_decimal(std::string_view text) {
  constexpr std::size_t most_digits = 65;
  constexpr std::size_t most_decimals = 38;
  const std::size_t point = std::min(text.find('.'), text.size());
  const std::size_t whole = point - std::min(text.find_first_not_of("+-0"), point);
  const std::size_t last = text.find_last_not_of('0');
  const std::size_t decimals = last != std::string_view::npos && last > point ? last - point : 0;
  return decimals <= most_decimals && whole + decimals <= most_digits;
}

// Whether a number is expected in any of these lists. MariaDB tells nothing of a parameter's type, but it
// refuses to prepare a comparison of a point with a number, and accepts one with any kind of text.
bool expects_number(MYSQL* connection, const sql::Placeholders& statement, std::span<const sql::Use> uses,
                    const std::set<std::size_t>& lists) {
  constexpr unsigned illegal_types = 4078;
  const std::string sql = sql::replace_markers(
      statement, uses, [&](std::size_t i) { return lists.contains(uses[i].list) ? " POINT(0, 0) " : "?"; });
  const std::unique_ptr<MYSQL_STMT, decltype(&mysql_stmt_close)> trial(mysql_stmt_init(connection),
                                                                       mysql_stmt_close);
  if (!trial) throw std::bad_alloc();
  return mysql_stmt_prepare(trial.get(), sql.data(), sql.size()) != 0 &&
         mysql_stmt_errno(trial.get()) == illegal_types;
}

// Except directly against a column, MariaDB compares text with a decimal in doubles, and LEAST(amount, :cap)
// gives a double too. So text that meets a number there is taken for an operand. MySQL sees to that itself.
void find_hidden_operands(MYSQL* connection, const sql::Placeholders& statement,
                          std::span<const Value* const> values, std::span<sql::Use> uses) {
  const auto is_in_doubt = [&](std::size_t i) {
    if ((uses[i].place != Place::listed && uses[i].place != Place::compared) ||
        !sql::is_numeral(*values[i]) || sql::type_of(*values[i]) == SqlType::decimal)
      return false;
    // A date's leading zeros count, and a date is refused as a number is.
    const std::string& text = values[i]->text();
    return !sql::has_leading_zero(text) || text.find('.') != std::string::npos;
  };
  std::set<std::size_t> lists;
  for (std::size_t i = 0; i < uses.size(); ++i) {
    if (is_in_doubt(i)) lists.insert(uses[i].list);
  }
  if (lists.empty() || !expects_number(connection, statement, uses, lists)) return;
  if (lists.size() > 1)
    std::erase_if(lists,
                  [&](std::size_t one) { return !expects_number(connection, statement, uses, {one}); });
  for (std::size_t i = 0; i < uses.size(); ++i) {
    if (lists.contains(uses[i].list) && is_in_doubt(i)) uses[i].place = Place::operand;
  }
}

// The server computes with text in doubles. It compares text with a column exactly, and by the column's type,
// whereas it would compare a decimal with a text column in doubles.
bool goes_as_decimal(const Value& value, Place place, const std::string& name) {
  const bool is_decimal = sql::type_of(value) == SqlType::decimal;
  if (!sql::is_numeral(value) || (is_decimal ? place == Place::matched : place != Place::operand))
    return false;
  if (fits_decimal(value.text())) return true;
  if (place == Place::other || place == Place::json) return false;
  throw xa::Failure(
      xa::Code::invalid,
      ":" + name +
          " has more digits than MySQL computes with, which is 65, and 38 after the point; round it");
}

struct Binder {
  MYSQL_BIND operator()(std::nullptr_t) const { return input(MYSQL_TYPE_NULL, nullptr, 0); }
  MYSQL_BIND operator()(const std::int64_t& integer) const { return input(MYSQL_TYPE_LONGLONG, &integer, 0); }
  MYSQL_BIND operator()(const double& real) const { return input(MYSQL_TYPE_DOUBLE, &real, 0); }
  MYSQL_BIND operator()(const std::string& /*shown*/) const {
    const std::string_view text = sql::portable_text(value);
    return input(as_decimal ? MYSQL_TYPE_NEWDECIMAL : MYSQL_TYPE_STRING, text.data(), text.size());
  }
  MYSQL_BIND operator()(const Blob& blob) const {
    return input(MYSQL_TYPE_BLOB, blob.empty() ? static_cast<const void*>("") : blob.data(), blob.size());
  }

  const Value& value;
  bool as_decimal;
};

std::string hex_of(const void* data, std::size_t size) {
  return boost::algorithm::hex(std::string(static_cast<const char*>(data), size));
}

// Only digits are written, so no value can be taken for SQL. A number in brackets is no column's position.
std::string to_literal(MYSQL* connection, const MYSQL_BIND& bound) {
  switch (bound.buffer_type) {
    case MYSQL_TYPE_NULL: return "NULL";
    case MYSQL_TYPE_LONGLONG:
      return "(0 + " + std::to_string(*static_cast<const std::int64_t*>(bound.buffer)) + ")";
    case MYSQL_TYPE_DOUBLE: {
      std::array<char, 32> digits{};
      std::to_chars(digits.begin(), digits.end(), *static_cast<const double*>(bound.buffer),
                    std::chars_format::scientific);
      return digits.data();
    }
    case MYSQL_TYPE_NEWDECIMAL:
      return "(0 + " + std::string(static_cast<const char*>(bound.buffer), bound.buffer_length) + ")";
    case MYSQL_TYPE_BLOB: return "X'" + hex_of(bound.buffer, bound.buffer_length) + "'";
    default:
      return std::string("_").append(mysql_character_set_name(connection)) + " X'" +
             hex_of(bound.buffer, bound.buffer_length) + "'";
  }
}

// MySQL settles a parameter's type before it sees the value, and then converts the value in silence. It takes
// ? + ? for a sum of doubles, and the ? of COALESCE(?, 0) or MAX(?) for an integer. Text that may be meant as
// a number is left to it, since only the server knows whether the other options are numbers.
bool needs_own_type(const Value& value, const sql::Use& use, const MYSQL_BIND& bound) {
  if (bound.buffer_type == MYSQL_TYPE_LONGLONG || bound.buffer_type == MYSQL_TYPE_NEWDECIMAL)
    return use.is_option || use.place == Place::operand;
  return use.is_option && sql::type_of(value) != SqlType::json &&
         (!sql::is_numeral(value) || sql::has_leading_zero(value.text()));
}

// The marker in an expression that has the value's type. Nothing for a number or NULL, which is written out.
std::string to_typed_marker(const MYSQL_BIND& bound) {
  if (bound.buffer_type == MYSQL_TYPE_STRING) return " CONCAT(?) ";
  return bound.buffer_type == MYSQL_TYPE_BLOB ? " CAST(? AS BINARY) " : "";
}

// What stands for a value that no parameter can carry, or nothing.
std::string to_expression(const Value& value) {
  // Like the column, this is a number among numbers and bytes among strings.
  if (sql::type_of(value) == SqlType::bits) return "0x" + hex_of(value.blob().data(), value.blob().size());
  // Under EMPTY_STRING_IS_NULL, MariaDB takes any empty parameter for NULL.
  if (const auto* const blob = std::get_if<Blob>(&value.variant()); blob != nullptr && blob->empty())
    return "X''";
  return sql::type_of(value) == SqlType::empty_text ? "LEFT(' ', 0)" : "";
}

// What stands for a document that was read from MySQL's JSON, given the marker or the literal of its text.
std::string to_json(MYSQL* connection, const std::string& document, Place place, const std::string& text) {
  const bool needs_cast = place == Place::matched || place == Place::json;
  if (!needs_cast && place != Place::other) return text;
  std::string corrections;
  for (const auto& [path, literal] : find_inexact_numbers(document)) {
    corrections.append(", ").append(
        to_literal(connection, input(MYSQL_TYPE_STRING, path.data(), path.size())));
    corrections.append(", ").append(literal);
  }
  if (!corrections.empty()) return " JSON_SET(CAST(" + text + " AS JSON)" + corrections + ") ";
  return needs_cast ? " CAST(" + text + " AS JSON) " : text;
}

bool is_instant(const Value& value) {
  return sql::type_of(value) == SqlType::instant ||
         (sql::type_of(value) == SqlType::timestamp && !value.text().starts_with("0000-00-00"));
}

std::string zone_of(const Value& instant) {
  return sql::type_of(instant) == SqlType::instant ? "+00:00" : sql::annex_of(instant);
}

std::string ascii_literal(const std::string& text) { return "_ascii X'" + boost::algorithm::hex(text) + "'"; }

}  // namespace

Bindings::Bindings(Connection& connection, const sql::Placeholders& statement, sql::Dialect dialect,
                   const Parameters& parameters, Form form) {
  std::vector<const Value*> values;
  bool is_plain = form == Form::bound && (connection.is_mariadb() || statement.names.empty());
  for (const std::string& name : statement.names) {
    const Value& value = *values.emplace_back(&require_parameter(parameters, name));
    const auto* const real = std::get_if<double>(&value.variant());
    if (real != nullptr && !std::isfinite(*real))
      throw xa::Failure(
          xa::Code::invalid,
          ":" + name + " is infinite or not a number, which MySQL cannot hold; pass NULL or a finite number");
    is_plain = is_plain && !sql::is_numeral(value) && sql::type_of(value) != SqlType::json &&
               sql::type_of(value) != SqlType::boolean && to_expression(value).empty();
  }
  if (is_plain) {
    sql_ = statement.sql;
    for (const Value* value : values) inputs_.push_back(std::visit(Binder{*value, false}, value->variant()));
    return;
  }
  std::vector<sql::Use> uses = require_uses(statement, dialect);
  for (sql::Use& use : uses) {
    if (sql::is_among_numbers(use, values)) use.place = Place::operand;
  }
  if (connection.is_mariadb()) find_hidden_operands(connection.handle(), statement, values, uses);
  sql_ = sql::replace_markers(statement, uses, [&](std::size_t i) -> std::string {
    const Value& value = *values[i];
    const std::string& name = statement.names[i];
    if (const std::string expression = to_expression(value); !expression.empty())
      return " " + expression + " ";
    // JSON tells true from 1.
    if (sql::type_of(value) == SqlType::boolean && uses[i].place == Place::json)
      return value == 1 ? " TRUE " : " FALSE ";
    const MYSQL_BIND bound =
        std::visit(Binder{value, goes_as_decimal(value, uses[i].place, name)}, value.variant());
    std::string text =
        !connection.is_mariadb() && needs_own_type(value, uses[i], bound) ? to_typed_marker(bound) : "?";
    if (text.empty() ||
        (form == Form::repeats_written_out && std::ranges::count(statement.names, name) > 1) ||
        (form == Form::integers_written_out && bound.buffer_type == MYSQL_TYPE_LONGLONG)) {
      text = " " + to_literal(connection.handle(), bound) + " ";
    } else {
      inputs_.push_back(bound);
    }
    if (sql::type_of(value) != SqlType::json || connection.is_mariadb()) return text;
    return to_json(connection.handle(), value.text(), uses[i].place, text);
  });
}

std::string Bindings::types() const {
  std::string types;
  for (const MYSQL_BIND& bound : inputs_) types += static_cast<char>(bound.buffer_type);
  return types;
}

std::size_t Bindings::size() const {
  constexpr std::size_t header = 16;
  constexpr std::size_t type_and_length = 12;
  std::size_t size = header;
  for (const MYSQL_BIND& bound : inputs_) size += bound.buffer_length + type_and_length;
  return size;
}

// SYSTEM means nothing to another server. Of the abbreviations for a system's zone, only UTC is unambiguous.
// The LIMIT overrides sql_select_limit.
const sql::Annex& TimeZone::learn(const Ask& ask) {
  constexpr const char* question =
      "SELECT CASE WHEN @@session.time_zone = 'SYSTEM' AND @@system_time_zone = 'UTC' THEN '+00:00' "
      "ELSE @@session.time_zone END LIMIT 1";
  if (!name_) name_ = std::make_shared<const std::string>(ask(question).text());
  return name_;
}

void TimeZone::mark(const Ask& ask, Row& row) {
  for (Value& value : row) {
    const SqlType type = sql::type_of(value);
    if (is_instant(value) || (type == SqlType::plain && sql::annex_of(value) == *unmarked()))
      value = sql::with_type(std::move(value), type, learn(ask));
  }
}

const sql::Annex& TimeZone::unmarked() {
  static const auto* const annex = new sql::Annex(std::make_shared<const std::string>("?"));
  return *annex;
}

void TimeZone::mark(const Ask& ask, Result& result) {
  for (Row& row : result.rows) mark(ask, row);
  for (Result& later : result.more) mark(ask, later);
}

std::optional<Parameters> TimeZone::convert(const Ask& ask, std::span<const std::string> names,
                                            const Parameters& parameters) {
  Parameters converted;
  for (const std::string& name : names) {
    const Value& value = require_parameter(parameters, name);
    if (!is_instant(value)) continue;
    const std::string zone = zone_of(value);
    if (zone.empty() || zone == *learn(ask) || converted.contains(name)) continue;
    Value here = ask("SELECT CONVERT_TZ(" + ascii_literal(value.text()) + ", " + ascii_literal(zone) +
                     ", @@session.time_zone) LIMIT 1");
    if (here.is_null()) {
      throw xa::Failure(xa::Code::invalid,
                        (":" + name)
                            .append(" is a timestamp in the time zone ")
                            .append(zone)
                            .append(", which this server does not know; load its time zone tables"));
    }
    converted.emplace(name, std::move(here));
  }
  if (converted.empty()) return std::nullopt;
  for (const std::string& name : names) converted.emplace(name, require_parameter(parameters, name));
  return converted;
}

}  // namespace flextx::rm::mysql
