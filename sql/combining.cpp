#include "sql/combining.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "sql/scanner.hpp"

namespace flextx::sql {
namespace {

using Family = Dialect::Family;

// Of equal notifications in one transaction, PostgreSQL delivers only one.
bool is_bound_to_transaction(const Token& function) {
  const std::string_view name = function.text;
  return function.is_any({"set_config", "\"set_config\"", "pg_notify", "\"pg_notify\"", "get_lock",
                          "release_lock", "release_all_locks"}) ||
         (base::mentions(name, "pg_") && base::mentions(name, "advisory_"));
}

base::Refusal examine(std::string_view sql, Dialect dialect) {
  Token first;
  Token last;
  for (std::size_t at = 0; at < sql.size();) {
    const Token token = token_at(sql, at, dialect);
    at += token.text.size();
    if (token.is_blank()) continue;
    if (first.text.empty() && !token.is("(")) first = token;
    if (token.kind == Token::Kind::executable_comment) return "it has a comment that the server may run";
    if (token.is("(") && is_bound_to_transaction(last)) return "it calls " + std::string(last.text);
    if (token.is_any({"pg_settings", "\"pg_settings\""}) && !last.is_any({"from", "join"}))
      return "it may change a setting";
    if (token.is("into") && first.is_any({"select", "with", "table", "values"}) &&
        !last.is_any({"insert", "merge", "replace"}) && dialect.family != Family::sqlite)
      return "it selects into a table or a variable";
    if (dialect.family == Family::mysql && token.is("=") && last.is(":")) return "it sets a variable";
    last = token;
  }
  if (first.is_any({"select", "insert", "update", "delete", "replace", "merge", "with", "values", "table"}))
    return {};
  return "it does not begin with SELECT, INSERT, UPDATE, DELETE or the like";
}

}  // namespace

base::Refusal reason_not_to_combine(std::string_view sql, Family family) {
  Dialect dialect = Dialect::usual(family);
  base::Refusal reason = examine(sql, dialect);
  if (reason || family == Family::sqlite || sql.find('\\') == std::string_view::npos) return reason;
  dialect.backslash_escapes = !dialect.backslash_escapes;  // as the session may be set
  return examine(sql, dialect);
}

}  // namespace flextx::sql
