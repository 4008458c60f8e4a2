// What goes into a statement and what comes back.
#pragma once

#include <flextx/export.h>

#include <charconv>
#include <chrono>
#include <cmath>
#include <concepts>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <iterator>
#include <limits>
#include <map>

#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

// Marks a type whose layout is not that of release 1.0, and so gives the functions that pass it other
// symbols. The library has the old symbols as well.
#define FLEXTX_LAYOUT_2 [[gnu::abi_tag("v2")]]

namespace flextx {

// The base of everything that flextx throws.
class FLEXTX_API Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;

  // Of the transaction in which it arose, or empty. A copy of the exception does not have it.
  const std::string& transaction_id() const;
};

using Blob = std::vector<std::byte>;
class FLEXTX_LAYOUT_2 Value;
class List;

// Not for applications.
namespace detail {

// What a value is in SQL, where its alternative does not say enough to bind it. The library knows more types.
enum class SqlType : std::uint8_t;
inline constexpr SqlType boolean_type{1};
inline constexpr SqlType decimal_type{2};
inline constexpr SqlType instant_type{9};
inline constexpr SqlType list_type{10};

struct Typing;

// Digits, with an optional sign and an optional point.
constexpr bool is_decimal(std::string_view text) {
  if (text.starts_with('-') || text.starts_with('+')) text.remove_prefix(1);
  return text.find_first_not_of("0123456789.") == std::string_view::npos &&
         text.find('.') == text.rfind('.') && text.find_first_not_of('.') != std::string_view::npos;
}

// Each throws Error. `wanted` names the type for its message.
[[noreturn]] FLEXTX_API void refuse_conversion(const Value& value, const char* wanted);
FLEXTX_API std::string to_digits(const Value& value, const char* wanted);
FLEXTX_API double to_double(const Value& value);
FLEXTX_API bool to_bool(const Value& value);
FLEXTX_API std::chrono::microseconds to_time(const Value& value, bool is_instant);
FLEXTX_API std::chrono::microseconds to_duration(const Value& value);
FLEXTX_API std::string date_text(std::chrono::year_month_day date);
FLEXTX_API std::string time_text(std::chrono::microseconds since_epoch);
FLEXTX_API Value from_duration(std::chrono::microseconds duration);

// Rounds down, and throws Error where chrono would overflow.
template <class To, class Rep, class Period>
To convert_duration(std::chrono::duration<Rep, Period> time) {
  using Wide = std::chrono::duration<long double>;
  if (!(Wide(time) >= Wide(To::min()) && Wide(time) <= Wide(To::max())))
    throw Error("the time is beyond the range of its type");
  if constexpr (std::is_floating_point_v<typename To::rep>) {
    return To(time);
  } else {
    return std::chrono::floor<To>(time);
  }
}

template <class T, template <class...> class Template>
inline constexpr bool is_instance = false;
template <class... Arguments, template <class...> class Template>
inline constexpr bool is_instance<Template<Arguments...>, Template> = true;

}  // namespace detail

// An exact number, such as an amount of money.
class Decimal {
 public:
  // Throws Error unless the text is a number such as "-1.10".
  explicit Decimal(std::string_view text) : text_(text) {
    if (!detail::is_decimal(text))
      throw Error("'" + text_.substr(0, 40) +
                  "' is not a decimal; write digits with an optional sign and point");
  }
  explicit Decimal(std::nullptr_t) = delete;

  const std::string& text() const { return text_; }

 private:
  std::string text_;
};

// NULL, a 64-bit integer, a double, text or a blob. A bool is the integer 0 or 1, and a Decimal is its text.
// A value also remembers what it was made from, which matters only when it is bound.
class FLEXTX_LAYOUT_2 Value {
 public:
  using Variant = std::variant<std::nullptr_t, std::int64_t, double, std::string, Blob>;

  Value(std::nullptr_t = nullptr) {}
  template <std::integral T>
  Value(T integer) : value_(static_cast<std::int64_t>(integer)) {
    if constexpr (std::is_same_v<T, bool>) {
      type_ = detail::boolean_type;
    } else if constexpr (std::is_unsigned_v<T>) {
      if (std::get<std::int64_t>(value_) < 0)
        throw Error(std::to_string(integer) + " exceeds a signed 64-bit integer");
    }
  }
  Value(char) = delete;  // it could mean a number or text
  Value(double real) : value_(real) {}
  Value(std::string text) : value_(std::move(text)) {}
  Value(std::string_view text) : value_(std::string(text)) {}
  Value(const char* text) : value_(text == nullptr ? Variant() : Variant(std::string(text))) {}
  Value(Blob blob) : value_(std::move(blob)) {}
  Value(const Decimal& decimal) : value_(decimal.text()), type_(detail::decimal_type) {}
  template <class T>
  Value(const std::optional<T>& maybe) : Value(maybe ? Value(*maybe) : Value()) {}
  // Only for IN (:name).
  Value(List list);

  // Dates and times are text, to the microsecond. A sys_time is an instant, and a local_time has no zone.
  Value(std::chrono::year_month_day date) : value_(detail::date_text(date)) {}
  Value(std::chrono::sys_days date) : value_(detail::date_text(date)) {}
  template <class Duration>
  Value(std::chrono::sys_time<Duration> instant)
      : value_(detail::time_text(in_microseconds(instant.time_since_epoch()))), type_(detail::instant_type) {}
  template <class Duration>
  Value(std::chrono::local_time<Duration> time)
      : value_(detail::time_text(in_microseconds(time.time_since_epoch()))) {}
  template <class Rep, class Period>
  Value(std::chrono::duration<Rep, Period> duration)
      : Value(detail::from_duration(in_microseconds(duration))) {}

  bool is_null() const { return std::holds_alternative<std::nullptr_t>(value_); }

  // Each throws Error if the value is of another type.
  std::int64_t integer() const { return get<std::int64_t>("an integer"); }
  double real() const { return get<double>("a double"); }
  const std::string& text() const { return get<std::string>("text"); }
  const Blob& blob() const { return get<Blob>("a blob"); }

  // T is bool, an integer or floating-point type, std::string, Decimal, Blob, one of the chrono types above,
  // or a std::optional of one of those. Throws Error if T cannot hold the value.
  template <class T>
  T as() const;

  const Variant& variant() const { return value_; }

  bool operator==(const Value& other) const { return value_ == other.value_; }

 private:
  friend struct detail::Typing;

  template <class Duration>
  static std::chrono::microseconds in_microseconds(Duration time) {
    return detail::convert_duration<std::chrono::microseconds>(time);
  }

  template <std::integral T>
  T as_integer() const {
    constexpr const char* wanted = "an integer of that size";
    const std::string digits = detail::to_digits(*this, wanted);
    T integer = 0;
    const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), integer);
    const bool is_whole =
        digits.find_first_not_of(".0", static_cast<std::size_t>(end - digits.data())) == std::string::npos;
    if (error != std::errc() || !is_whole) detail::refuse_conversion(*this, wanted);
    return integer;
  }

  template <class T>
  const T& get(const char* wanted) const {
    if (const T* value = std::get_if<T>(&value_)) return *value;
    static constexpr const char* names[] = {"NULL", "an integer", "a double", "text", "a blob"};
    throw Error(std::string("the value is ") + names[value_.index()] + ", not " + wanted);
  }

  Variant value_;
  detail::SqlType type_{};
  std::shared_ptr<const void> annex_;  // whatever more its type calls for
};

template <class T>
T Value::as() const {
  using namespace std::chrono;
  if constexpr (detail::is_instance<T, std::optional>) {
    return is_null() ? T() : T(as<typename T::value_type>());
  } else if constexpr (std::is_same_v<T, bool>) {
    return detail::to_bool(*this);
  } else if constexpr (std::is_integral_v<T>) {
    return as_integer<T>();
  } else if constexpr (std::is_floating_point_v<T>) {
    const double real = detail::to_double(*this);
    if (std::isfinite(real) &&
        std::abs(static_cast<long double>(real)) > static_cast<long double>(std::numeric_limits<T>::max()))
      detail::refuse_conversion(*this, "a float");
    return static_cast<T>(real);
  } else if constexpr (std::is_same_v<T, std::string>) {
    return std::holds_alternative<std::string>(value_) ? text() : detail::to_digits(*this, "text");
  } else if constexpr (std::is_same_v<T, Decimal>) {
    return Decimal(detail::to_digits(*this, "a decimal"));
  } else if constexpr (std::is_same_v<T, Blob>) {
    return blob();
  } else if constexpr (std::is_same_v<T, year_month_day>) {
    return year_month_day(as<local_days>());
  } else if constexpr (detail::is_instance<T, duration>) {
    return detail::convert_duration<T>(detail::to_duration(*this));
  } else {
    static_assert(detail::is_instance<T, time_point>, "Value::as does not know this type");
    constexpr bool is_instant = std::is_same_v<typename T::clock, system_clock>;
    static_assert(is_instant || std::is_same_v<typename T::clock, local_t>,
                  "ask for a sys_time or a local_time");
    return T(detail::convert_duration<typename T::duration>(detail::to_time(*this, is_instant)));
  }
}

// The values for IN (:name). It may be empty.
class List {
 public:
  List(std::initializer_list<Value> items = {}) : items_(items) {}
  template <class Range>
    requires(!std::is_convertible_v<const Range&, Value>) &&
            requires(const Range& items) { Value(*std::begin(items)); }
  explicit List(const Range& items) {
    for (const auto& item : items) items_.emplace_back(item);
  }

 private:
  friend class Value;

  std::vector<Value> items_;
};

inline Value::Value(List list)
    : type_(detail::list_type), annex_(std::make_shared<const std::vector<Value>>(std::move(list.items_))) {}

// Values by name, without the colon.
using Parameters = std::map<std::string, Value, std::less<>>;

using Row = std::vector<Value>;

// A row together with the names of its columns. It is valid for as long as the Result that it came from.
class RowView {
 public:
  RowView(const std::vector<std::string>& columns, const Row& values, std::shared_ptr<const void> owner = {})
      : columns_(&columns), values_(&values), owner_(std::move(owner)) {}

  // Throws Error unless exactly one column has that name.
  FLEXTX_API const Value& operator[](std::string_view column) const;
  FLEXTX_API const Value& operator[](std::size_t column) const;

  const std::vector<std::string>& columns() const { return *columns_; }
  const Row& values() const { return *values_; }

 private:
  const std::vector<std::string>* columns_;
  const Row* values_;
  std::shared_ptr<const void> owner_;
};

using RowHandler = std::function<void(const RowView&)>;

struct FLEXTX_LAYOUT_2 Result {
  class Iterator {
   public:
    using value_type = RowView;
    using difference_type = std::ptrdiff_t;

    Iterator() = default;
    Iterator(const Result& result, std::size_t row) : result_(&result), row_(row) {}

    RowView operator*() const { return {result_->columns, result_->rows[row_]}; }
    Iterator& operator++() { return *this = {*result_, row_ + 1}; }
    Iterator operator++(int) { return std::exchange(*this, {*result_, row_ + 1}); }
    bool operator==(const Iterator&) const = default;

   private:
    const Result* result_ = nullptr;
    std::size_t row_ = 0;
  };

  Iterator begin() const { return {*this, 0}; }
  Iterator end() const { return {*this, rows.size()}; }
  // Throws Error unless there is exactly one row. The row of a temporary Result keeps that alive.
  FLEXTX_API RowView one() const&;
  FLEXTX_API RowView one() &&;

  std::vector<std::string> columns;
  std::vector<Row> rows;
  // The rows that the statement returned or, if it returns none, that it matched for change.
  std::int64_t row_count = 0;
  // The result sets after this one, which a MySQL procedure can return.
  std::vector<Result> more{};
  // After an INSERT of one row: its AUTO_INCREMENT value on MySQL, or its rowid on SQLite.
  std::optional<std::int64_t> generated_key{};
};

}  // namespace flextx
