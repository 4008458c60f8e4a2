#pragma once

#include "base/check.hpp"
#include "sql/placeholders.hpp"

namespace flextx::sql {

// Why a statement cannot share its transaction with the work of others: its text shows that it may leave
// something there for them to find, or that it may be changed by their being there.
base::Refusal reason_not_to_combine(std::string_view sql, Dialect::Family family);

}  // namespace flextx::sql
