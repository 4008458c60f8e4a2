// What every adapter refuses in a statement before it runs. Each function throws xa::Failure with XAER_INVAL.
#pragma once

#include "sql/sql_type.hpp"
#include "sql/uses.hpp"
#include "xa/code.hpp"

namespace flextx::rm {

inline constexpr const char* other_placeholder =
    "the statement has a placeholder of another form; write parameters as :name";

inline const Value& require_parameter(const Parameters& parameters, std::string_view name) {
  const auto found = parameters.find(name);
  if (found != parameters.end() && sql::type_of(found->second) == sql::SqlType::list)
    throw xa::Failure(xa::Code::invalid, "a list cannot be an item of a list, or a parameter of a plan");
  if (found != parameters.end()) return found->second;
  throw xa::Failure(xa::Code::invalid,
                    "the statement uses :" + std::string(name) + ", but no such parameter was given");
}

inline void require_only_names(const sql::Placeholders& statement) {
  if (statement.has_others) throw xa::Failure(xa::Code::invalid, other_placeholder);
}

inline std::vector<sql::Use> require_uses(const sql::Placeholders& statement, sql::Dialect dialect) {
  std::vector<sql::Use> uses = sql::find_uses(statement, dialect);
  if (uses.size() != statement.names.size()) throw xa::Failure(xa::Code::invalid, other_placeholder);
  return uses;
}

inline void require_no_nul(std::string_view sql) {
  if (sql.find('\0') != std::string_view::npos)
    throw xa::Failure(xa::Code::invalid, "the statement holds a NUL byte; pass binary data as a parameter");
}

}  // namespace flextx::rm
