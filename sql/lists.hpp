// Lists for IN. No database takes one as a parameter, so each item becomes a parameter of its own.
#pragma once

#include <optional>

#include "sql/placeholders.hpp"

namespace flextx::sql {

inline constexpr std::size_t longest_list = 10'000;

struct Expansion {
  std::string sql;
  Parameters parameters;
};

bool has_lists(const Parameters& parameters);
// For a statement that is about to run. Nothing if no parameter is a list. Throws Error for a list that is
// too long, or that is not all that the brackets of an IN hold, and as check_durations() does.
std::optional<Expansion> expand(std::string_view sql, Dialect dialect, const Parameters& parameters);

}  // namespace flextx::sql
