// The part of a Value that applications do not see: what it has to be bound as.
#pragma once

#include <flextx/value.hpp>

// The numbers are stored.
enum class flextx::detail::SqlType : std::uint8_t {
  plain,
  boolean,     // an integer
  decimal,     // text
  single,      // a double that was read from a column of single precision
  bits,        // a blob that was read from MySQL's BIT
  empty_text,  // that was read from MySQL, which can be set to take an empty parameter for NULL
  declared,    // text that was read from a PostgreSQL column of a type other than text; see declared()
  json,        // text that was read from MySQL's JSON or from a service's reply, which no string equals
  timestamp,   // text that was read from MySQL's TIMESTAMP, with the name of the session's time zone
  instant,     // text that was made from a sys_time, and is in UTC
  list,        // NULL, with the items of a List; it is never bound
};

namespace flextx::sql {

using detail::is_decimal;
using detail::SqlType;

static_assert(SqlType::boolean == detail::boolean_type && SqlType::decimal == detail::decimal_type &&
              SqlType::instant == detail::instant_type && SqlType::list == detail::list_type);

SqlType type_of(const Value& value);
// Whether it is a decimal, or text that reads as one.
bool is_numeral(const Value& value);
// No number is written with a zero before its first digit, but a code or a date may be.
bool has_leading_zero(std::string_view numeral);
// Whether it is text that was read as JSON.
bool is_json(const Value& value);
// Whether the value is of the alternative that this type refines.
bool can_have_type(const Value& value, SqlType type);
// What `declared` and `timestamp` have besides their text. Many values may share one.
using Annex = std::shared_ptr<const std::string>;
constexpr bool has_annex(SqlType type) { return type == SqlType::declared || type == SqlType::timestamp; }
// Empty if it has none. Text from MySQL's DATETIME has the session's time zone there, until it is stored.
const std::string& annex_of(const Value& value);
inline bool is_list(const Value& value) { return type_of(value) == SqlType::list; }
// Of a list.
const std::vector<Value>& items_of(const Value& list);

// A value that cannot have the type stays as it is.
Value with_type(Value value, SqlType type, Annex annex = {});
// Whether a statement could do something else in silence if the value lost its type.
bool needs_its_type(const Value& value);

// The annex of a declared value: the number of its type, or 0 if another database may not know it by that. If
// the session has a style of dates of its own, a space follows, and the value in a style that any session
// reads.
Annex declaration(std::uint32_t type, std::string_view portable = {});
// 0 for any other value.
std::uint32_t declared_type(const Value& value);
// What to bind for any text. A NUL follows it.
std::string_view portable_text(const Value& text);

}  // namespace flextx::sql
