// What is behind Value::as() and the values that are made from chrono's types.
#include <array>
#include <charconv>
#include <cstdio>

#include "base/text.hpp"
#include "sql/durations.hpp"

namespace flextx::detail {
namespace {

using std::chrono::microseconds;

// Reads the fields of a date or a time from left to right. After a failure it reads nothing more.
class Fields {
 public:
  explicit Fields(std::string_view text) : rest_(text) {}

  bool is_done() const { return is_good_ && rest_.empty(); }
  bool skip(std::string_view text) {
    if (!is_good_ || !rest_.starts_with(text)) return false;
    rest_.remove_prefix(text.size());
    return true;
  }
  void expect(std::string_view text) { is_good_ = skip(text); }

  int number(std::size_t least_digits, std::size_t most_digits, int greatest = 999'999'999) {
    const std::size_t count = std::min({rest_.find_first_not_of("0123456789"), rest_.size(), most_digits});
    int value = 0;
    const std::string_view digits = rest_.substr(0, count);
    std::from_chars(digits.begin(), digits.end(), value);
    is_good_ = is_good_ && count >= least_digits && value <= greatest;
    rest_.remove_prefix(count);
    return value;
  }

  // What follows the hours: ":MM", and perhaps ":SS" and a fraction.
  microseconds within_hour() {
    expect(":");
    microseconds time = std::chrono::minutes(number(2, 2, 59));
    if (skip(":")) time += std::chrono::seconds(number(2, 2, 59));
    if (!skip(".")) return time;
    const std::size_t before = rest_.size();
    int fraction = number(1, 6);
    for (std::size_t digits = before - rest_.size(); digits < 6; ++digits) fraction *= 10;
    number(0, 3);
    return time + microseconds(fraction);
  }

  // "Z", or "+HH" with optional minutes and seconds.
  std::optional<microseconds> offset() {
    if (skip("Z")) return microseconds(0);
    const bool is_west = skip("-");
    if (!is_west && !skip("+")) return std::nullopt;
    microseconds size = std::chrono::hours(number(2, 2, 23));
    size += rest_.starts_with(':') ? within_hour() : std::chrono::minutes(number(0, 2, 59));
    return is_west ? -size : size;
  }

 private:
  std::string_view rest_;
  bool is_good_ = true;
};

// The offset of the MySQL session that has printed the value. Any other time without a zone is in UTC.
microseconds implied_offset(const Value& value) {
  const std::string& zone = sql::annex_of(value);
  if (zone.empty() || zone == "UTC" || sql::type_of(value) == SqlType::declared) return {};
  Fields fields(zone);
  const std::optional<microseconds> offset = fields.offset();
  if (offset && fields.is_done()) return *offset;
  throw Error(
      "the time is in the session's time zone " + zone +
      ", whose offset is not known; add \"SET time_zone = '+00:00'\" to the resource's on_connect, or "
      "ask for a local_time");
}

std::string_view text_for(const Value& value, const char* wanted) {
  if (!std::holds_alternative<std::string>(value.variant())) refuse_conversion(value, wanted);
  return sql::portable_text(value);
}

std::string clock_text(microseconds time) {
  const std::chrono::hh_mm_ss parts(time);
  std::array<char, 48> text{};
  std::snprintf(text.data(), text.size(), "%s%02lld:%02d:%02d.%06d", parts.is_negative() ? "-" : "",
                static_cast<long long>(parts.hours().count()), static_cast<int>(parts.minutes().count()),
                static_cast<int>(parts.seconds().count()), static_cast<int>(parts.subseconds().count()));
  const std::string_view whole = text.data();
  return std::string(parts.subseconds().count() == 0 ? whole.substr(0, whole.find('.')) : whole);
}

}  // namespace

void refuse_conversion(const Value& value, const char* wanted) {
  const auto* const text = std::get_if<std::string>(&value.variant());
  const auto* const integer = std::get_if<std::int64_t>(&value.variant());
  std::string subject = std::holds_alternative<double>(value.variant()) ? "a double" : "a blob";
  if (text != nullptr) subject = "'" + base::printable(base::shorten(*text, 40)) + "'";
  if (integer != nullptr) subject = std::to_string(*integer);
  if (value.is_null())
    throw Error(std::string("NULL cannot be read as ") + wanted + "; ask for a std::optional");
  throw Error(subject + " cannot be read as " + wanted);
}

std::string to_digits(const Value& value, const char* wanted) {
  if (const auto* const integer = std::get_if<std::int64_t>(&value.variant()))
    return std::to_string(*integer);
  std::string digits;
  if (const auto* const real = std::get_if<double>(&value.variant())) {
    std::array<char, 1100> room{};  // for the least double in fixed notation
    digits.assign(room.data(), std::to_chars(room.begin(), room.end(), *real, std::chars_format::fixed).ptr);
  } else {
    digits = text_for(value, wanted);
  }
  if (!is_decimal(digits)) refuse_conversion(value, wanted);
  return digits.starts_with('+') ? digits.substr(1) : digits;
}

double to_double(const Value& value) {
  if (const auto* const real = std::get_if<double>(&value.variant())) return *real;
  const std::string digits = to_digits(value, "a double");
  double real = 0;
  if (std::from_chars(digits.data(), digits.data() + digits.size(), real).ec != std::errc())
    refuse_conversion(value, "a double");
  return real;
}

bool to_bool(const Value& value) {
  if (sql::type_of(value) == SqlType::bits && value.blob().size() == 1 && value.blob()[0] <= std::byte{1})
    return value.blob()[0] == std::byte{1};
  if (value != 0 && value != 1) refuse_conversion(value, "a bool");
  return value == 1;
}

microseconds to_time(const Value& value, bool is_instant) {
  constexpr const char* wanted = "a date or a timestamp";
  Fields fields(text_for(value, wanted));
  const std::chrono::year year(fields.number(4, 4));
  fields.expect("-");
  const std::chrono::month month(static_cast<unsigned>(fields.number(2, 2)));
  fields.expect("-");
  const std::chrono::year_month_day date(year, month,
                                         std::chrono::day(static_cast<unsigned>(fields.number(2, 2))));
  microseconds time = std::chrono::sys_days(date).time_since_epoch();
  std::optional<microseconds> offset;
  if (fields.skip(" ") || fields.skip("T")) {
    time += std::chrono::hours(fields.number(2, 2, 23));
    time += fields.within_hour();
    offset = fields.offset();
  }
  if (!fields.is_done() || !date.ok()) refuse_conversion(value, wanted);
  if (!is_instant) return time;
  return time - (offset ? *offset : implied_offset(value));
}

// PostgreSQL prints "1 day 02:00:00" or "-3 days +01:00:00". Months and years have no fixed length.
microseconds to_duration(const Value& value) {
  constexpr const char* wanted = "a duration";
  const std::string_view text = text_for(value, wanted);
  Fields fields(text);
  microseconds total{};
  if (text.find(" day") != std::string_view::npos) {
    const int sign = fields.skip("-") ? -1 : 1;
    total = sign * std::chrono::days(fields.number(1, 7));
    fields.expect(" day");
    fields.skip("s");
    if (fields.is_done()) return total;
    fields.expect(" ");
  }
  const int sign = fields.skip("-") ? -1 : 1;
  if (sign > 0) fields.skip("+");
  const std::chrono::hours hours(fields.number(1, 9));
  total += sign * (hours + fields.within_hour());
  if (!fields.is_done()) refuse_conversion(value, wanted);
  return total;
}

std::string date_text(std::chrono::year_month_day date) {
  const int year = static_cast<int>(date.year());
  if (!date.ok() || year < 1 || year > 9999)
    throw Error("the date does not exist, or is not in the years 1 to 9999");
  std::array<char, 32> text{};
  std::snprintf(text.data(), text.size(), "%04d-%02u-%02u", year, static_cast<unsigned>(date.month()),
                static_cast<unsigned>(date.day()));
  return text.data();
}

std::string time_text(microseconds since_epoch) {
  const auto days = std::chrono::floor<std::chrono::days>(since_epoch);
  // Beyond this, the calendar's years would wrap around.
  constexpr std::chrono::days limit(10'000'000);
  return date_text(std::chrono::sys_days(std::clamp(days, -limit, limit))) + " " +
         clock_text(since_epoch - days);
}

Value from_duration(microseconds duration) {
  return sql::with_type(clock_text(duration), SqlType::plain,
                        std::make_shared<const std::string>(sql::duration_mark));
}

}  // namespace flextx::detail
