#include "sql/splitter.hpp"

#include <algorithm>
#include <utility>

#include "base/text.hpp"
#include "sql/blocks.hpp"

namespace flextx::sql {
namespace {

constexpr std::string_view blanks = " \t\r\f\v";
constexpr std::size_t longest_quotation = 30;

bool holds(std::string_view text, char c) { return text.find(c) != std::string_view::npos; }

std::string_view trimmed(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
  return text.substr(0, text.find_last_not_of(blanks) + 1);
}

std::string_view first_field(std::string_view text) { return text.substr(0, text.find_first_of(blanks)); }

std::string command_refused(std::string_view line, const char* client) {
  return base::shorten(first_field(line), longest_quotation) + " is a command of " + client +
         ", and only SQL can run here; remove it";
}

// pg_dump puts its output between \restrict and \unrestrict, so that psql refuses other backslash commands.
bool is_restriction(std::string_view line) {
  const std::string_view command = first_field(line);
  const std::string_view key = trimmed(line.substr(command.size()));
  return (command == "\\restrict" || command == "\\unrestrict") && !key.empty() &&
         std::ranges::all_of(key, is_name_character);
}

}  // namespace

std::optional<Splitter::Statement> Splitter::next(Dialect dialect) {
  dialect_ = dialect;
  depended_on_quoting_ = false;
  const std::size_t start = skip_to_statement();
  if (at_ == script_.size()) return std::nullopt;
  const std::size_t line = line_at(at_);
  return Statement{script_.substr(start, skip_statement() - start), line};
}

// The token at the present place, which is closed and hides nothing from the reader.
Token Splitter::peek() {
  Token token = token_at(script_, at_, dialect_);
  if (token.kind == Token::Kind::quoted || token.kind == Token::Kind::executable_comment)
    depended_on_quoting_ |= holds(token.text, '\\');
  if (const std::size_t nul = token.text.find('\0'); nul != std::string_view::npos)
    refuse(at_ + nul, "there is a NUL byte; write binary data in hexadecimal");
  if (!token.is_closed) refuse(at_, describe_unclosed(token, dialect_));
  if (token.kind == Token::Kind::line_comment && holds(trimmed(token.text), '\r'))
    refuse(at_, "a comment goes on past a carriage return; give all lines the same kind of end");
  // A delimiter such as $$ can follow a word with no space between them.
  const bool is_plain = token.kind == Token::Kind::word || token.kind == Token::Kind::digits;
  if (is_plain && !delimiter_.empty()) {
    const std::string_view reach = script_.substr(at_, token.text.size() + delimiter_.size() - 1);
    token.text = token.text.substr(0, reach.find(delimiter_, 1));
  }
  return token;
}

// Stops at the statement's first word. Returns where its text starts, as a comment before it may be a hint.
std::size_t Splitter::skip_to_statement() {
  std::size_t start = at_;
  while (at_ < script_.size()) {
    const Token token = peek();
    if (const std::size_t size = terminator_size(token); size > 0 || token.is(";")) {
      start = at_ += std::max<std::size_t>(size, 1);
    } else if (token.is_blank()) {
      const bool is_kept =
          token.kind == Token::Kind::block_comment || (token.kind == Token::Kind::space && start < at_);
      at_ += token.text.size();
      if (!is_kept) start = at_;
    } else if (obey_command(token)) {
      start = at_ += rest_of_line(at_).size();
    } else {
      break;
    }
  }
  return start;
}

// Where a statement could begin. True if the rest of the line was for the client.
bool Splitter::obey_command(const Token& token) {
  if (is(Dialect::Family::postgres)) return token.is("\\") && is_restriction(rest_of_line(at_));
  if (is(Dialect::Family::sqlite)) {
    if (token.is(".")) refuse(at_, command_refused(rest_of_line(at_), "sqlite3"));
    if (token.is("#")) refuse(at_, "# begins a comment only in sqlite3's shell; write -- instead");
    return false;
  }
  if (token.is_any({"source", "system", "connect", "charset", "tee", "quit", "exit"}))
    refuse(at_, command_refused(token.text, "the mysql client"));
  if (token.is("delimiter")) {
    set_delimiter();
    return true;
  }
  // Here the client takes dashes for a comment even with no space after them, as in a ruled line.
  return script_.substr(at_).starts_with("--") && starts_line(at_) &&
         trimmed(rest_of_line(at_)).find_first_of(std::string_view("\r\0", 2)) == std::string_view::npos;
}

void Splitter::set_delimiter() {
  const std::string_view after = rest_of_line(at_).substr(std::string_view("delimiter").size());
  std::string_view wanted = first_field(trimmed(after));
  // The client would drop the rest of the line, whatever it is.
  const std::string_view rest = trimmed(trimmed(after).substr(wanted.size()));
  const bool is_alone =
      rest.empty() || (token_at(rest, 0, dialect_).kind == Token::Kind::line_comment && !holds(rest, '\r'));
  if (wanted.size() > 2 && holds("'\"`", wanted.front()) && wanted.back() == wanted.front())
    wanted = wanted.substr(1, wanted.size() - 2);
  if (wanted.empty() || !holds(blanks, after.front()) || !is_alone || holds(after, '\0') ||
      wanted.find_first_of("\\'\"`") != std::string_view::npos)
    refuse(at_, "DELIMITER takes one word with no backslash or quote in it, and nothing else on its line");
  delimiter_ = wanted == ";" ? "" : wanted;
}

// Passes its terminator too. Returns where its text ends.
std::size_t Splitter::skip_statement() {
  const std::unique_ptr<Blocks> blocks = Blocks::of(dialect_.family);
  const Token first = peek();
  // With a delimiter of its own a script can hold blocks of a form that is not known here.
  const bool waits_for_delimiter =
      !delimiter_.empty() && (first.is_any({"alter", "begin", "create", "declare"}) ||
                              first.kind == Token::Kind::executable_comment);
  bool has_had_block = false;
  for (Token previous; at_ < script_.size();) {
    const Token token = peek();
    const bool is_outside = blocks->open().empty();
    has_had_block |= !is_outside;
    std::size_t size = is(Dialect::Family::mysql) || is_outside ? terminator_size(token) : 0;
    if (size == 0 && token.is(";") && is_outside && (has_had_block || !waits_for_delimiter)) size = 1;
    if (size > 0) return std::exchange(at_, at_ + size);
    if (!token.is_blank()) {
      refuse_client_syntax(first, previous, token, *blocks);
      blocks->pass(token);
      previous = token;
    }
    at_ += token.text.size();
  }
  if (!blocks->open().empty() && delimiter_.empty()) {
    const Token& opening = blocks->open().back();
    refuse(offset_of(opening), "this " + std::string(opening.text) + " is never closed; add its " +
                                   (opening.is("(") ? ")" : "END"));
  }
  return at_;
}

// Of what ends a statement besides a semicolon. Zero if that does not begin with the token.
std::size_t Splitter::terminator_size(const Token& token) const {
  if (is(Dialect::Family::sqlite)) return is_sqlite_terminator(token) ? token.text.size() : 0;
  if (!is(Dialect::Family::mysql)) return 0;
  const std::string_view rest = script_.substr(at_);
  if (rest.starts_with("\\g") || rest.starts_with("\\G")) return 2;
  return rest.starts_with(delimiter_) ? delimiter_.size() : 0;
}

// A line with only GO or / on it. Unless a statement follows, that is a name or a division after all.
bool Splitter::is_sqlite_terminator(const Token& token) const {
  if (!token.is_any({"go", "/"}) || !starts_line(at_)) return false;
  const std::size_t end = at_ + token.text.size();
  const Token next = significant_token_from(script_, end, dialect_);
  if (next.text.empty()) return true;
  return holds(script_.substr(end, offset_of(next) - end), '\n') &&
         next.is_any({"alter", "analyze", "attach", "create", "delete", "detach", "drop", "explain", "insert",
                      "pragma", "reindex", "release", "replace", "rollback", "savepoint", "select", "update",
                      "values", "with"});
}

void Splitter::refuse_client_syntax(const Token& first, const Token& previous, const Token& token,
                                    const Blocks& blocks) {
  if (is(Dialect::Family::mysql) && token.is("\\") && !script_.substr(at_).starts_with("\\N"))
    refuse(at_, command_refused(rest_of_line(at_).substr(0, 2), "the mysql client"));
  if (!is(Dialect::Family::postgres)) return;
  if (token.is("\\")) refuse(at_, command_refused(rest_of_line(at_), "psql"));
  if (first.is("copy") && blocks.open().empty() && previous.is_any({"from", "to"}) &&
      token.is_any({"stdin", "stdout"})) {
    refuse(offset_of(first), previous.is("to")
                                 ? "COPY TO stdout needs psql; use SELECT"
                                 : "COPY FROM stdin needs psql; use INSERT, as pg_dump does with --inserts");
  }
}

std::size_t Splitter::offset_of(const Token& token) const {
  return static_cast<std::size_t>(token.text.data() - script_.data());
}

std::string_view Splitter::rest_of_line(std::size_t at) const {
  return script_.substr(at, script_.find('\n', at) - at);
}

bool Splitter::starts_line(std::size_t at) const {
  const std::size_t last = script_.substr(0, at).find_last_not_of(blanks);
  return last == std::string_view::npos || script_[last] == '\n';
}

// For a place that is not before the last one asked about.
std::size_t Splitter::line_at(std::size_t at) {
  line_ += static_cast<std::size_t>(std::ranges::count(script_.substr(counted_to_, at - counted_to_), '\n'));
  counted_to_ = at;
  return line_;
}

void Splitter::refuse(std::size_t at, const std::string& message) { throw BadScript(line_at(at), message); }

}  // namespace flextx::sql
