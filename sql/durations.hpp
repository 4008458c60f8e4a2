// A value that was made from a std::chrono::duration is text such as 01:30:00.
#pragma once

#include <algorithm>

#include "sql/placeholders.hpp"
#include "sql/sql_type.hpp"

namespace flextx::sql {

// The annex of such a value, until it is stored.
inline constexpr std::string_view duration_mark = "duration";

inline bool is_duration(const Value& value) { return annex_of(value) == duration_mark; }
inline bool has_durations(const Parameters& parameters) {
  return std::ranges::any_of(parameters, [](const auto& one) { return is_duration(one.second); });
}

// Throws Error if the database would compute with only the first digits of one.
void check_durations(std::string_view sql, Dialect dialect, const Parameters& parameters);

}  // namespace flextx::sql
