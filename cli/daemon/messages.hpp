#pragma once

#include "base/diagnostic.hpp"

namespace flextx::cli {

// Prints each diagnostic as a line on standard error, and from now on the library's hook does the same.
base::Diagnostics print_diagnostics(bool as_json);

}  // namespace flextx::cli
