// Steps that are functions of the program.
#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <string>

#include "tm/flex/definition.hpp"

namespace flextx::tm {

class RmConnection;

// The values that a step can see.
struct Scope {
  Parameters values;
  // Only code has this, as it does not say beforehand which results it uses. Null if there is none.
  std::function<const Value*(std::string_view name)> find_result;

  const Value* find(std::string_view name) const {
    const auto found = values.find(name);
    return found != values.end() ? &found->second : find_result(name);
  }
};

struct CodeCall {
  const Scope& scope;
  const std::string& key;
  RmConnection* connection;  // null for a step without a resource
  const std::atomic<bool>& cancelled;
  std::function<void(const std::string& reason)> set_rollback_only;
};

// A failure after which a step outside any database has to be compensated all the same.
class MayHaveHappened : public Error {
 public:
  using Error::Error;
};

using CodeBook = std::map<flex::CodeName, std::function<Parameters(const CodeCall&)>>;

struct PlanSettings {
  CodeBook code;
  base::Duration key_retention;
  bool tells_parameters = false;  // in diagnostics; they can be secrets
};

}  // namespace flextx::tm
