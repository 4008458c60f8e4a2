// What a step is given and what it yields, and the steps that are functions of the program.
#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <set>
#include <string>

#include "tm/flex/definition.hpp"
#include "tm/flex/rows.hpp"
#include "tm/plans/endpoint.hpp"

namespace flextx::tm {

class RmConnection;

// The values that a step can see.
struct Scope {
  Parameters values;
  // Only code has this, as it does not say beforehand which results it uses. Null if there is none.
  std::function<const Value*(std::string_view name)> find_result;
  std::optional<flex::Rows> rows;  // for for_each: what each adds to the values
  std::set<std::string> columns;   // those of the step's own results that the plan uses
  bool may_have_happened = false;  // in an earlier attempt
  std::size_t rows_sent = 0;       // by the earlier attempts

  const Value* find(std::string_view name) const {
    const auto found = values.find(name);
    return found != values.end() ? &found->second : find_result(name);
  }
};

// A failure after which a step outside any database has to be compensated all the same.
class MayHaveHappened : public Error {
 public:
  using Error::Error;
};

struct Yield {
  // With no rows, the columns that the plan uses are NULL.
  static Yield of(flex::Rows rows, const std::set<std::string>& columns) {
    Yield yield{rows.empty() ? Parameters() : rows.front()};
    for (const std::string& column : columns) {
      if (rows.empty()) yield.results[column];
      if (rows.size() > 1) yield.first_of_several.insert(column);
    }
    yield.rows = std::move(rows);
    return yield;
  }

  void require(const std::set<std::string>& columns) const {
    for (const std::string& column : columns) {
      if (!results.contains(column))
        throw MayHaveHappened("the plan uses its result '" + column + "', but it returned no such column");
    }
  }

  Parameters results;
  flex::Rows rows;                         // at least if a for_each goes through them
  std::set<std::string> first_of_several;  // the results that stand for more than one row
  std::set<std::string> cut_short;         // the same within one of the rows of a step with for_each
};

struct CodeCall {
  const Scope& scope;
  const std::string& key;
  RmConnection* connection;  // null for a step without a resource
  const std::atomic<bool>& cancelled;
  std::function<void(const std::string& reason)> set_rollback_only;
};

using CodeBook = std::map<flex::CodeName, std::function<Parameters(const CodeCall&)>>;

struct PlanSettings {
  CodeBook code;
  base::Duration key_retention;
  bool tells_parameters = false;  // in diagnostics; they can be secrets
  Endpoints endpoints;
};

}  // namespace flextx::tm
