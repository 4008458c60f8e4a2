#include "rm_adapters/postgres/session_state.hpp"

#include <algorithm>
#include <span>

#include "sql/scanner.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {
namespace {

using Tokens = std::span<const sql::Token>;
using Words = std::initializer_list<std::string_view>;

constexpr const char* use_own_connection = "use a connection that does not go through the pooler";
constexpr const char* drop_on_commit =
    "use a WITH query, or ON COMMIT DROP if the transaction writes to no other resource";

[[noreturn]] void refuse_state(const std::string& what, const char* cure) {
  throw xa::Failure(
      xa::Code::invalid,
      what + " would outlast the transaction, in a session that the pooler lends to others; " + cure);
}

// A name loses its quotes, as "set_config" is the same function.
std::vector<sql::Token> tokens_of(std::string_view text, sql::Dialect dialect) {
  std::vector<sql::Token> tokens;
  for (std::size_t at = 0; at < text.size();) {
    sql::Token token = sql::token_at(text, at, dialect);
    at += token.text.size();
    if (token.is_closed && token.text.starts_with('"'))
      token = {sql::Token::Kind::word, token.text.substr(1, token.text.size() - 2)};
    if (!token.is_blank()) tokens.push_back(token);
  }
  return tokens;
}

bool is_at(Tokens tokens, std::size_t at, Words words) {
  return at < tokens.size() && tokens[at].is_any(words);
}

bool has_run(Tokens tokens, Words words) {
  return !std::ranges::search(tokens, words, [](const sql::Token& token, std::string_view word) {
            return token.is(word);
          }).empty();
}

// The tokens begin with the call's parenthesis.
bool has_true_as_last_argument(Tokens call) {
  int depth = 0;
  for (std::size_t at = 0; at < call.size(); ++at) {
    depth += static_cast<int>(call[at].is("(")) - static_cast<int>(call[at].is(")"));
    if (depth > 0) continue;
    return at > 2 && is_at(call, at - 1, {"true", "'true'", "'t'"}) && is_at(call, at - 2, {",", ">"});
  }
  return false;
}

void examine_command(Tokens tokens) {
  if (is_at(tokens, 0, {"set"}) && !is_at(tokens, 1, {"local", "transaction", "constraints"}))
    refuse_state("SET", "write SET LOCAL");
  if (is_at(tokens, 0, {"reset"})) refuse_state("RESET", "write SET LOCAL ... TO DEFAULT");
  if (is_at(tokens, 0, {"prepare"})) refuse_state("PREPARE", "execute the statement itself, with parameters");
  if (is_at(tokens, 0, {"listen", "unlisten", "deallocate", "discard", "load"}))
    refuse_state(std::string(tokens.front().text), use_own_connection);
  if (is_at(tokens, 0, {"declare"}) && has_run(tokens, {"with", "hold", "for"}))
    refuse_state("a cursor WITH HOLD", "declare it without");
}

// `at` is just after CREATE, or after the INTO of a SELECT.
bool makes_temporary(Tokens tokens, std::size_t at) {
  while (is_at(tokens, at, {"or", "replace", "global", "local"})) ++at;
  if (is_at(tokens, at, {"temp", "temporary"})) return !is_at(tokens, at + 1, {"from", "."});
  while (
      is_at(tokens, at,
            {"table", "view", "sequence", "function", "procedure", "type", "domain", "if", "not", "exists"}))
    ++at;
  return is_at(tokens, at, {"pg_temp"});
}

void examine_parts(Tokens tokens) {
  for (std::size_t at = 0; at + 1 < tokens.size(); ++at) {
    const sql::Token& token = tokens[at];
    const bool is_call = tokens[at + 1].is("(");
    if (is_call && token.is("set_config") && !has_true_as_last_argument(tokens.subspan(at + 1)))
      refuse_state("set_config", "write true as its third argument");
    if (is_call && token.is_any({"pg_advisory_lock", "pg_advisory_lock_shared", "pg_try_advisory_lock",
                                 "pg_try_advisory_lock_shared"}))
      refuse_state(std::string(token.text), "use pg_advisory_xact_lock, or another with xact in its name");
    const std::size_t table = at + (is_at(tokens, at + 1, {"pg_catalog"}) ? 3 : 1);
    if (token.is("update") && is_at(tokens, table, {"pg_settings"}))
      refuse_state("an update of pg_settings", "write SET LOCAL");
    const bool names_new_object =
        token.is("create") || (token.is("into") && at > 0 && !tokens[at - 1].is_any({"insert", "merge"}));
    if (names_new_object && makes_temporary(tokens, at + 1) && !has_run(tokens, {"on", "commit", "drop"}))
      refuse_state("a temporary object", drop_on_commit);
  }
}

}  // namespace

void require_no_session_state(const sql::Placeholders& statement, sql::Dialect dialect) {
  const std::vector<sql::Token> tokens = tokens_of(statement.sql, dialect);
  examine_command(tokens);
  examine_parts(tokens);
}

}  // namespace flextx::rm::postgres
