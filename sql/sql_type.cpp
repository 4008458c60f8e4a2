#include "sql/sql_type.hpp"

#include <charconv>

namespace flextx {

struct detail::Typing {
  static auto& type(auto& value) { return value.type_; }
  static auto& annex(auto& value) { return value.annex_; }
};

namespace sql {

using detail::Typing;

SqlType type_of(const Value& value) { return Typing::type(value); }

bool is_numeral(const Value& value) {
  const auto* const text = std::get_if<std::string>(&value.variant());
  return text != nullptr && is_decimal(*text);
}

bool has_leading_zero(std::string_view numeral) {
  return numeral.size() > 1 && numeral[0] == '0' && numeral[1] != '.';
}

bool is_json(const Value& value) {
  constexpr std::uint32_t json = 114;
  constexpr std::uint32_t jsonb = 3802;
  return type_of(value) == SqlType::json || declared_type(value) == json || declared_type(value) == jsonb;
}

bool can_have_type(const Value& value, SqlType type) {
  const auto* const text = std::get_if<std::string>(&value.variant());
  const auto* const blob = std::get_if<Blob>(&value.variant());
  switch (type) {
    case SqlType::plain: return true;
    case SqlType::boolean: return value == 0 || value == 1;
    case SqlType::decimal: return is_numeral(value);
    case SqlType::single: return std::holds_alternative<double>(value.variant());
    case SqlType::bits: return blob != nullptr && blob->size() <= sizeof(std::uint64_t);
    case SqlType::empty_text: return text != nullptr && text->empty();
    case SqlType::declared:
    case SqlType::timestamp:
    case SqlType::instant:
    case SqlType::json: return text != nullptr;
    case SqlType::list: break;
  }
  return false;
}

const std::string& annex_of(const Value& value) {
  static const std::string none;
  if (!Typing::annex(value) || type_of(value) == SqlType::list) return none;
  return *static_cast<const std::string*>(Typing::annex(value).get());
}

const std::vector<Value>& items_of(const Value& list) {
  return *static_cast<const std::vector<Value>*>(Typing::annex(list).get());
}

Value with_type(Value value, SqlType type, Annex annex) {
  if (!can_have_type(value, type)) return value;
  Typing::type(value) = type;
  Typing::annex(value) = std::move(annex);
  return value;
}

// Where a boolean, empty text or a timestamp is bound as a plain value, the statement does the same or fails,
// unless the session has a rare SQL mode or has changed its time zone. A declared value in a portable style
// is then bound as release 1.0 binds those that it reads itself.
bool needs_its_type(const Value& value) {
  const SqlType type = type_of(value);
  if (type == SqlType::declared) return portable_text(value) != value.text();
  return type != SqlType::plain && type != SqlType::boolean && type != SqlType::empty_text &&
         type != SqlType::timestamp;
}

Annex declaration(std::uint32_t type, std::string_view portable) {
  std::string annex = std::to_string(type);
  if (!portable.empty()) annex.append(1, ' ').append(portable);
  return std::make_shared<const std::string>(std::move(annex));
}

std::uint32_t declared_type(const Value& value) {
  std::uint32_t type = 0;
  const std::string_view annex = annex_of(value);
  if (type_of(value) == SqlType::declared) std::from_chars(annex.begin(), annex.end(), type);
  return type;
}

std::string_view portable_text(const Value& text) {
  const std::string_view annex = annex_of(text);
  const std::size_t space = annex.find(' ');
  if (type_of(text) != SqlType::declared || space == std::string_view::npos) return text.text();
  return annex.substr(space + 1);
}

}  // namespace sql
}  // namespace flextx
