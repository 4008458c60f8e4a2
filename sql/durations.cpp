#include "sql/durations.hpp"

#include "sql/scanner.hpp"

namespace flextx::sql {
namespace {

bool is_arithmetic(const Token& token) {
  return token.is("interval") || token.is("div") ||
         (!token.text.empty() && token.text.find_first_not_of("+-*/%") == std::string_view::npos);
}

}  // namespace

void check_durations(std::string_view sql, Dialect dialect, const Parameters& parameters) {
  if (dialect.family == Dialect::Family::postgres) return;
  std::vector<std::size_t> colons;
  const std::vector<std::string> names = find_placeholders(sql, dialect, &colons).names;
  std::size_t at = 0;
  Token before{};
  for (std::size_t i = 0; i < names.size(); ++i) {
    for (Token token{}; at < colons[i]; at += token.text.size()) {
      token = token_at(sql, at, dialect);
      if (!token.is_blank() && !token.is("(")) before = token;
    }
    const auto given = parameters.find(names[i]);
    if (given == parameters.end() || !is_duration(given->second)) continue;
    const Token after = significant_token_from(sql, colons[i] + 1 + names[i].size(), dialect);
    if (is_arithmetic(before) || is_arithmetic(after)) {
      throw Error(
          ":" + names[i] +
          " is a duration, which this database would take for the number of its hours; pass its count(), "
          "as for INTERVAL :seconds SECOND");
    }
  }
}

}  // namespace flextx::sql
