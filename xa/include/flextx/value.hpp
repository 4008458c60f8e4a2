// What goes into a statement and what comes back.
#pragma once

#include <flextx/export.h>

#include <concepts>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

namespace flextx {

// The base of everything that flextx throws.
class FLEXTX_API Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

using Blob = std::vector<std::byte>;

// NULL, a 64-bit integer, a double, text or a blob.
class Value {
 public:
  using Variant = std::variant<std::nullptr_t, std::int64_t, double, std::string, Blob>;

  Value(std::nullptr_t = nullptr) {}
  template <std::integral T>
  Value(T integer) : value_(static_cast<std::int64_t>(integer)) {
    if constexpr (std::is_unsigned_v<T>) {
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
  template <class T>
  Value(const std::optional<T>& maybe) : Value(maybe ? Value(*maybe) : Value()) {}

  bool is_null() const { return std::holds_alternative<std::nullptr_t>(value_); }

  // Each throws Error if the value is of another type.
  std::int64_t integer() const { return get<std::int64_t>("an integer"); }
  double real() const { return get<double>("a double"); }
  const std::string& text() const { return get<std::string>("text"); }
  const Blob& blob() const { return get<Blob>("a blob"); }

  const Variant& variant() const { return value_; }

  bool operator==(const Value&) const = default;

 private:
  template <class T>
  const T& get(const char* wanted) const {
    if (const T* value = std::get_if<T>(&value_)) return *value;
    static constexpr const char* names[] = {"NULL", "an integer", "a double", "text", "a blob"};
    throw Error(std::string("the value is ") + names[value_.index()] + ", not " + wanted);
  }

  Variant value_;
};

// Values by name, without the colon.
using Parameters = std::map<std::string, Value, std::less<>>;

using Row = std::vector<Value>;

struct Result {
  std::vector<std::string> columns;
  std::vector<Row> rows;
  // The rows that the statement returned or, if it returns none, that it matched for change.
  std::int64_t row_count = 0;
};

}  // namespace flextx
