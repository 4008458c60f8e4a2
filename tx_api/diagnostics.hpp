#pragma once

#include "tm/engine/settings.hpp"

namespace flextx::api {

// Passes a message to the application's hook, or to stderr.
void report(const base::Diagnostic& diagnostic);

}  // namespace flextx::api
