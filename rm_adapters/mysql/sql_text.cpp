#include "rm_adapters/mysql/sql_text.hpp"

#include <algorithm>
#include <array>

namespace flextx::rm::mysql {
namespace {

bool is_same_letter(char written, char upper) {
  return written == upper || (upper >= 'A' && upper <= 'Z' && written == (upper | 0x20));
}

bool begins_with(std::string_view sql, std::string_view word) {
  return std::ranges::equal(sql.substr(0, word.size()), word, is_same_letter);
}

bool mentions(std::string_view sql, std::string_view word) {
  return !std::ranges::search(sql, word, is_same_letter).empty();
}

// Past white space, comments, and the opening of a comment that the server runs, as dumps have them.
std::string_view from_first_word(std::string_view sql) {
  const auto skip_to = [&](std::size_t position) { sql.remove_prefix(std::min(position, sql.size())); };
  const auto skip_past = [&](std::string_view end) {
    skip_to(sql.find(end, 1));
    skip_to(end.size());
  };
  for (;;) {
    skip_to(sql.find_first_not_of(" \t\r\n"));
    if (sql.starts_with("/*!") || sql.starts_with("/*M!")) {
      skip_to(sql.find_first_not_of("0123456789", sql.find('!') + 1));
    } else if (sql.starts_with("/*")) {
      skip_to(1);
      skip_past("*/");
    } else if (sql.starts_with("--") || sql.starts_with('#')) {
      skip_past("\n");
    } else {
      return sql;
    }
  }
}

}  // namespace

bool is_plain_work(std::string_view sql) {
  const auto starts = [&](std::string_view word) { return begins_with(sql, word); };
  return std::ranges::any_of(std::array{"UPDATE ", "SELECT ", "INSERT ", "DELETE "}, starts) &&
         sql.find(';') == std::string_view::npos;
}

bool may_leave_state(std::string_view sql) {
  const std::string_view start = from_first_word(sql);
  const auto starts = [&](std::string_view word) { return begins_with(start, word); };
  const bool goes_on = sql.find(';') < sql.find_last_not_of("; \t\r\n");
  const bool sets_variable =
      mentions(sql, "@") && (mentions(sql, ":=") || (!starts("INSERT") && mentions(sql, "INTO")));
  return std::ranges::none_of(std::array{"SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "(",
                                         "SHOW", "SAVEPOINT", "RELEASE", "ROLLBACK"},
                              starts) ||
         goes_on || sets_variable || mentions(sql, "GET_LOCK");
}

bool sets_unique_checks(std::string_view sql) {
  sql = from_first_word(sql);
  if (!begins_with(sql, "SET")) return false;
  // flextx has to learn of this one, which can stop the server from reporting the others.
  if (mentions(sql, "SESSION_TRACK") && !mentions(sql, " FOR ")) return true;
  // A call of a function could insert, and so could a statement after a SET in a comment that is skipped.
  const std::size_t comment_end = sql.find("*/");
  const bool ends_there = comment_end == std::string_view::npos ||
                          sql.find_first_not_of("; \t\r\n", comment_end + 2) == std::string_view::npos;
  return ends_there && !mentions(sql, "STATEMENT") && sql.find('(') == std::string_view::npos;
}

}  // namespace flextx::rm::mysql
