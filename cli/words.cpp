#include "cli/words.hpp"

#include <algorithm>

namespace flextx::cli {
namespace {

// mariadb-dump begins with a comment for a version that no server has.
std::string_view text_that_runs(std::string_view comment) {
  comment.remove_prefix(comment.find('!') + 1);
  if (comment.starts_with("999999")) return {};
  if (comment.ends_with("*/")) comment.remove_suffix(2);
  return comment.substr(std::min(comment.find_first_not_of("0123456789"), comment.size()));
}

}  // namespace

Words::Words(std::string_view sql, sql::Dialect dialect, std::size_t most) {
  const auto for_each_token = [&](std::string_view text, const auto& visit) {
    for (std::size_t at = 0; at < text.size() && size() < most;) {
      const sql::Token token = sql::token_at(text, at, dialect);
      at += token.text.size();
      if (!token.is_blank()) visit(token);
    }
  };
  const auto keep = [this](const sql::Token& token) { tokens_.push_back(token); };
  for_each_token(sql, [&](const sql::Token& token) {
    if (token.kind != sql::Token::Kind::executable_comment) return keep(token);
    for_each_token(text_that_runs(token.text), keep);
  });
}

std::string_view Words::name(std::size_t at) const {
  const std::string_view text = (*this)[at].text;
  return text.size() > 1 && (text.front() == '"' || text.front() == '`') ? text.substr(1, text.size() - 2)
                                                                         : text;
}

bool Words::is(std::size_t at, Spellings spellings) const {
  return sql::Token{sql::Token::Kind::word, name(at)}.is_any(spellings);
}

bool Words::has(Spellings spellings) const {
  for (std::size_t at = 0; at < size(); ++at) {
    if (is(at, spellings)) return true;
  }
  return false;
}

}  // namespace flextx::cli
