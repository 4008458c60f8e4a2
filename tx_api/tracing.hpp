#pragma once

#include "tm/runtime/trace.hpp"

namespace flextx::api {

// For a transaction that begins now. Empty unless the application has set a hook.
tm::Trace::Hook trace_hook();

}  // namespace flextx::api
