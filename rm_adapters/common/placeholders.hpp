// Finds the :name parameters in a statement, so that their values can be bound and never spliced.
#pragma once

#include <flextx/value.hpp>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::rm {

struct Dialect {
  enum class Family { postgres, mysql };

  Family family;
  bool backslash_escapes;  // in ordinary string literals, as the connection is set
};

struct Placeholders {
  std::string sql;                 // with $1, $2 ... for PostgreSQL and ? for MySQL
  std::vector<std::string> names;  // in the order in which they are bound
};

// Leaves literals, quoted names, comments, `::` casts and slices such as a[1:n] as they are.
Placeholders find_placeholders(std::string_view sql, Dialect dialect);

// These throw xa::Failure with XAER_INVAL.
const Value& parameter(const Parameters& parameters, std::string_view name);
void require_no_nul(std::string_view sql);

}  // namespace flextx::rm
