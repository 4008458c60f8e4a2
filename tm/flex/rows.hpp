// The rows of a step that a for_each goes through. They are one of the step's results, so its marker and the
// log keep them like any other.
#pragma once

#include <flextx/value.hpp>
#include <vector>

namespace flextx::tm::flex {

using Rows = std::vector<Parameters>;

inline constexpr std::size_t most_rows = 10'000;
// The name of that result, which no plan can spell.
inline constexpr const char* rows_result = ":rows";

// A column that only some rows have is NULL in the others. Throws Error if there are far too many values.
Value pack(const Rows& rows);
// NULL has no rows.
Rows unpack(const Value& packed);

}  // namespace flextx::tm::flex
