#include "xa/placeholders.hpp"

#include <algorithm>
#include <boost/algorithm/string/predicate.hpp>
#include <utility>

#include "xa/code.hpp"

namespace flextx::xa {
namespace {

bool starts_word(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_' ||
         static_cast<unsigned char>(c) >= 0x80;
}

bool is_digit(char c) { return c >= '0' && c <= '9'; }
bool continues_name(char c) { return starts_word(c) || is_digit(c); }
bool continues_word(char c) { return continues_name(c) || c == '$'; }

// Each method returns where the token at `at` ends. One that is not closed runs to the end of the statement,
// and the server says what is wrong with it.
class Scanner {
 public:
  Scanner(std::string_view sql, Dialect dialect)
      : sql_(sql),
        postgres_(dialect.family == Dialect::Family::postgres),
        mysql_(dialect.family == Dialect::Family::mysql),
        backslashes_(dialect.backslash_escapes) {}

  bool is_placeholder(std::size_t at) const {
    return sql_[at] == ':' && starts_word(peek(at + 1)) &&
           (at == 0 || !continues_word(sql_[at - 1]) || (!postgres_ && !mysql_));
  }

  std::size_t name_end(std::size_t at) const { return skip_while(at, continues_name); }

  std::size_t placeholder_end(std::size_t at) const {
    const std::size_t end = name_end(at + 1);
    return peek(end) == '.' && starts_word(peek(end + 1)) ? name_end(end + 1) : end;
  }

  bool is_other_placeholder(std::size_t at) const {
    const char c = sql_[at];
    if (postgres_) return c == '$' && is_digit(peek(at + 1));
    return c == '?' || (!mysql_ && (c == '@' || c == '$' || c == ':') && continues_name(peek(at + 1)));
  }

  bool is_executable_comment(std::size_t at) const {
    return mysql_ && (sql_.substr(at).starts_with("/*!") || sql_.substr(at).starts_with("/*M!"));
  }

  std::size_t token_end(std::size_t at) const {
    const char c = sql_[at];
    const char next = peek(at + 1);
    if (c == '\'') return quoted_end(at, backslashes_);
    if (c == '"') return quoted_end(at, backslashes_ && !postgres_);
    if (c == '`' && !postgres_) return quoted_end(at, false);
    if (c == '[' && !postgres_ && !mysql_) return std::min(sql_.find(']', at), sql_.size());
    if ((c == 'E' || c == 'e') && next == '\'' && postgres_) return quoted_end(at + 1, true);
    if (c == '$' && postgres_) return dollar_quoted_end(at);
    if (c == ':' && next == ':') return at + 2;
    if (c == '/' && next == '*') return block_comment_end(at);
    // MySQL wants a space after the dashes, since 1--1 is a subtraction there.
    const bool dashes =
        c == '-' && next == '-' && (!mysql_ || static_cast<unsigned char>(peek(at + 2)) <= ' ');
    if (dashes || (c == '#' && mysql_))
      return std::min(sql_.find_first_of(postgres_ ? "\r\n" : "\n", at), sql_.size());
    return starts_word(c) ? skip_while(at, continues_word) : at + 1;
  }

 private:
  char peek(std::size_t at) const { return at < sql_.size() ? sql_[at] : '\0'; }

  std::size_t skip_while(std::size_t at, bool (*belongs)(char)) const {
    while (belongs(peek(at))) ++at;
    return at;
  }

  std::size_t quoted_end(std::size_t at, bool backslashes) const {
    const char quote = sql_[at];
    for (++at; at < sql_.size(); ++at) {
      if (sql_[at] == quote && peek(at + 1) != quote) return at + 1;
      if (sql_[at] == quote || (backslashes && sql_[at] == '\\')) ++at;
    }
    return sql_.size();
  }

  std::size_t dollar_quoted_end(std::size_t at) const {
    const std::size_t tag_end = starts_word(peek(at + 1)) ? name_end(at + 1) : at + 1;
    if (peek(tag_end) != '$') return at + 1;
    const std::string_view tag = sql_.substr(at, tag_end + 1 - at);
    const std::size_t closing = sql_.find(tag, tag_end + 1);
    return closing == std::string_view::npos ? sql_.size() : closing + tag.size();
  }

  std::size_t block_comment_end(std::size_t at) const {
    std::size_t depth = 1;
    for (at += 2; at < sql_.size() && depth > 0;) {
      const bool closes = sql_[at] == '*' && peek(at + 1) == '/';
      const bool opens = postgres_ && sql_[at] == '/' && peek(at + 1) == '*';
      if (closes) --depth;
      if (opens) ++depth;
      at += closes || opens ? 2 : 1;
    }
    return at;
  }

  std::string_view sql_;
  bool postgres_;
  bool mysql_;
  bool backslashes_;
};

}  // namespace

bool sets_isolation(std::string_view sql) {
  return boost::icontains(sql, "isolation") &&
         find_placeholders(sql, {Dialect::Family::postgres, false}).has_word(0, {"set"});
}

bool Placeholders::has_word(std::size_t index, std::initializer_list<std::string_view> keywords) const {
  const auto same_letter = [](char written, char lower) { return (written | 0x20) == lower; };
  return index < opening.size() && std::ranges::any_of(
                                       keywords,
                                       [&](std::string_view keyword) {
                                         return std::ranges::equal(opening[index], keyword, same_letter);
                                       });
}

Placeholders find_placeholders(std::string_view sql, Dialect dialect) {
  const Scanner scanner(sql, dialect);
  Placeholders found;
  bool has_ended = false;
  found.sql.reserve(sql.size());
  for (std::size_t at = 0, end = 0; at < sql.size(); at = end) {
    if (!scanner.is_placeholder(at)) {
      end = scanner.token_end(at);
      found.sql += sql.substr(at, end - at);
      has_ended |= sql[at] == ';';
      found.goes_on |= has_ended && starts_word(sql[at]);
      found.has_others |= scanner.is_other_placeholder(at);
      if (found.opening.size() < 3 && starts_word(sql[at]))
        found.opening.emplace_back(sql.substr(at, end - at));
      continue;
    }
    end = scanner.placeholder_end(at);
    // Each use gets a number of its own, so that PostgreSQL infers each one's type by its own place.
    found.names.emplace_back(sql.substr(at + 1, end - at - 1));
    found.sql += dialect.family == Dialect::Family::postgres ? "$" + std::to_string(found.names.size()) : "?";
  }
  return found;
}

std::vector<std::pair<std::string_view, bool>> split_at_semicolons(std::string_view script, Dialect dialect) {
  const Scanner scanner(script, dialect);
  std::vector<std::pair<std::string_view, bool>> pieces;
  bool has_word = false;
  for (std::size_t start = 0, at = 0, end = 0; at < script.size(); at = end) {
    end = scanner.token_end(at);
    has_word |= starts_word(script[at]) || scanner.is_executable_comment(at);
    if (script[at] != ';' && end < script.size()) continue;
    pieces.emplace_back(script.substr(start, end - start), std::exchange(has_word, false));
    start = end;
  }
  return pieces;
}

const Value& parameter(const Parameters& parameters, std::string_view name) {
  const auto found = parameters.find(name);
  if (found != parameters.end()) return found->second;
  throw Failure(Code::invalid,
                "the statement uses :" + std::string(name) + ", but no such parameter was given");
}

void require_only_names(const Placeholders& statement) {
  if (statement.has_others)
    throw Failure(Code::invalid,
                  "the statement has a placeholder of another form; write parameters as :name");
}

void require_no_nul(std::string_view sql) {
  if (sql.find('\0') != std::string_view::npos) {
    throw Failure(Code::invalid, "the statement holds a NUL byte; pass binary data as a parameter");
  }
}

}  // namespace flextx::xa
