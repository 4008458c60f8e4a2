#include "sql/placeholders.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "sql/scanner.hpp"

namespace flextx::sql {
namespace {

// Tells a parameter's colon from one that is the dialect's own, by the tokens that came before it.
class Colons {
 public:
  explicit Colons(Dialect::Family family) : family_(family) {}

  // Each token that is not blank.
  void pass(const Token& token) {
    if (family_ == Dialect::Family::postgres) follow_brackets(token);
    earlier_ = last_;
    last_ = token;
  }

  bool begins_parameter(char before, const Token& name) const {
    if (family_ == Dialect::Family::sqlite) return true;
    if (is_name_character(before) || before == '$') return false;
    return family_ == Dialect::Family::postgres ? !divides_slice_or_pair() : !ends_label(name);
  }

 private:
  enum class Bracket : char { plain, subscript, json_object, operator_name };

  void follow_brackets(const Token& token) {
    if (token.kind == Token::Kind::word && brackets_.empty()) {
      if (last_.text.empty()) is_definition_ = token.is_any({"create", "alter"});
      // CREATE TABLE AS is the one that can have parameters.
      if (token.is("table") && last_.is_any({"create", "temp", "temporary", "unlogged"}))
        is_definition_ = false;
    }
    if (token.kind != Token::Kind::symbol) return;
    if (token.is("[")) brackets_.push_back(Bracket::subscript);
    if (token.is("(")) {
      const bool is_json = last_.is_any({"json_object", "json_objectagg"});
      brackets_.push_back(is_json ? Bracket::json_object
                                  : (last_.is("operator") ? Bracket::operator_name : Bracket::plain));
    }
    if (token.is_any({")", "]"}) && !brackets_.empty()) {
      closed_ = brackets_.back();
      brackets_.pop_back();
    }
  }

  // No parameter can come straight after an operand.
  bool follows_operand() const {
    if (last_.kind == Token::Kind::symbol)
      return last_.is_any({")", "]"}) && closed_ != Bracket::operator_name;
    if (earlier_.is(".")) return true;
    if (last_.is("value")) return brackets_.back() != Bracket::json_object;
    return !last_.is_any({"and", "asymmetric", "between", "case", "else", "escape", "from", "ilike", "like",
                          "not", "or", "symmetric", "then", "to", "variadic", "when", "zone"});
  }

  bool divides_slice_or_pair() const {
    if (brackets_.empty() || brackets_.back() == Bracket::plain) return false;
    return follows_operand() || (is_definition_ && last_.is("["));
  }

  // As in `again` :LOOP, where a statement of a block begins.
  bool ends_label(const Token& next) const {
    const bool is_name = last_.kind == Token::Kind::word || last_.kind == Token::Kind::quoted;
    return is_name && next.is_any({"begin", "for", "loop", "repeat", "while"}) &&
           earlier_.is_any({";", "atomic", "begin", "do", "else", "loop", "repeat", "then"}) &&
           !last_.is_any({"binary", "case", "do", "elseif", "if", "interval", "not", "return", "select",
                          "until", "when", "while"});
  }

  Dialect::Family family_;
  Token last_;
  Token earlier_;
  std::vector<Bracket> brackets_;
  Bracket closed_ = Bracket::plain;
  bool is_definition_ = false;
};

char character_at(std::string_view sql, std::size_t at) { return at < sql.size() ? sql[at] : '\0'; }

// Empty if no name begins there.
std::string_view parameter_name(std::string_view sql, std::size_t at) {
  const auto part_end = [&](std::size_t end) {
    while (is_name_character(character_at(sql, end))) ++end;
    return end;
  };
  if (!is_initial(character_at(sql, at))) return {};
  std::size_t end = part_end(at);
  while (character_at(sql, end) == '.' && is_initial(character_at(sql, end + 1))) end = part_end(end + 1);
  return sql.substr(at, end - at);
}

bool is_other_placeholder(const Token& token, char next, Dialect::Family family) {
  if (token.kind != Token::Kind::symbol) return false;
  if (family == Dialect::Family::postgres) return token.is("$") && next >= '0' && next <= '9';
  return token.is("?") ||
         (family == Dialect::Family::sqlite && token.is_any({"@", "$", ":"}) && is_name_character(next));
}

}  // namespace

bool sets_isolation(std::string_view sql) {
  return base::mentions(sql, "isolation") && find_placeholders(sql, Dialect::standard()).has_word(0, {"set"});
}

bool Placeholders::has_word(std::size_t index, std::initializer_list<std::string_view> keywords) const {
  const auto same_letter = [](char written, char lower) { return (written | 0x20) == lower; };
  return index < opening.size() && std::ranges::any_of(
                                       keywords,
                                       [&](std::string_view keyword) {
                                         return std::ranges::equal(opening[index], keyword, same_letter);
                                       });
}

Placeholders find_placeholders(std::string_view sql, Dialect dialect, std::vector<std::size_t>* colons) {
  Placeholders found;
  Colons syntax(dialect.family);
  bool has_ended = false;
  found.sql.reserve(sql.size());
  for (std::size_t at = 0; at < sql.size();) {
    const Token token = token_at(sql, at, dialect);
    const Token name{Token::Kind::word, sql[at] == ':' ? parameter_name(sql, at + 1) : ""};
    if (!name.text.empty() && syntax.begins_parameter(at > 0 ? sql[at - 1] : ' ', name)) {
      // Each use gets a number of its own, so that PostgreSQL infers each one's type by its own place.
      found.names.emplace_back(name.text);
      if (colons != nullptr) colons->push_back(at);
      found.sql +=
          dialect.family == Dialect::Family::postgres ? "$" + std::to_string(found.names.size()) : "?";
      syntax.pass({Token::Kind::digits, sql.substr(at, 1 + name.text.size())});  // an operand like any other
      at += 1 + name.text.size();
      continue;
    }
    found.sql += token.text;
    at += token.text.size();
    if (token.is_blank()) continue;
    syntax.pass(token);
    const bool is_word = token.kind == Token::Kind::word;
    has_ended |= token.text.front() == ';';
    found.goes_on |= has_ended && is_word;
    found.has_others |= is_other_placeholder(token, character_at(sql, at), dialect.family);
    if (is_word && found.opening.size() < 3) found.opening.emplace_back(token.text);
  }
  return found;
}

}  // namespace flextx::sql
