#pragma once

#include <map>
#include <string>
#include <vector>

#include "cli/output.hpp"
#include "tm/runtime/settings.hpp"

namespace flextx::cli {

enum class Exit {
  done = 0,
  failed = 1,     // rolled back, or a check failed
  bad_input = 2,  // nothing ran
  attention = 3,  // something is left that needs it
};

class UsageError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

struct Invocation {
  Output& output;
  std::string argument;
  std::map<std::string, std::vector<std::string>> options;

  bool has(const std::string& option) const { return options.contains(option); }
  std::vector<std::string> values(const std::string& option) const {
    return has(option) ? options.at(option) : std::vector<std::string>();
  }
  std::string value(const std::string& option) const { return has(option) ? options.at(option).front() : ""; }
  // Reads the configuration. Throws ConfigError.
  tm::Settings settings() const;
};

Exit doctor(const Invocation& invocation);
Exit init(const Invocation& invocation);
Exit recover(const Invocation& invocation);
Exit forget(const Invocation& invocation);
Exit run(const Invocation& invocation);
Exit analyze(const Invocation& invocation);

// The commands print what they find themselves.
inline void no_diagnostics(tm::Severity /*severity*/, const std::string& /*message*/) {}

}  // namespace flextx::cli
