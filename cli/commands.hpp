#pragma once

#include <string>

#include "cli/output.hpp"
#include "tm/runtime/settings.hpp"

namespace flextx::cli {

enum class Exit {
  done = 0,
  failed = 1,     // rolled back, or a check failed
  bad_input = 2,  // nothing ran
  attention = 3,  // something is left that needs it
};

struct Invocation {
  tm::Settings settings;
  Output& output;
  std::string transaction;  // forget's argument
  bool print = false;       // init's option
};

Exit doctor(const Invocation& invocation);
Exit init(const Invocation& invocation);
Exit recover(const Invocation& invocation);
Exit forget(const Invocation& invocation);

// The commands print what they find themselves.
inline void no_diagnostics(tm::Severity /*severity*/, const std::string& /*message*/) {}

}  // namespace flextx::cli
