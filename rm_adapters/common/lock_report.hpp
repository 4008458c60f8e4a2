// The words and the bounds that the adapters' answers to xa::LockWaits::locks_of have in common.
#pragma once

#include <string>
#include <vector>

#include "base/text.hpp"

namespace flextx::rm::lock_report {

// Of each list: tables, rows and waiters.
inline constexpr std::size_t most_listed = 20;
inline constexpr std::size_t longest_value = 200;

// For a query, so that cut() can tell that there are more.
inline std::string limit() { return " LIMIT " + std::to_string(most_listed + 1); }

inline std::vector<std::string> cut(std::vector<std::string> lines, const std::string& more) {
  if (lines.size() <= most_listed) return lines;
  lines.resize(most_listed);
  lines.push_back("and more " + more);
  return lines;
}

// Any part but the first may be empty.
inline std::string describe_waiter(const std::string& session, const std::string& client,
                                   const std::string& seconds, const std::string& statement) {
  return session + (client.empty() ? "" : " (" + client + ")") +
         (seconds.empty() ? "" : ", for " + seconds + " s") +
         (statement.empty() ? "" : ": " + base::shorten(statement, longest_value));
}

}  // namespace flextx::rm::lock_report
