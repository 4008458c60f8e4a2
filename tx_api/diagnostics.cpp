#include "tx_api/diagnostics.hpp"

#include <flextx/core.h>

#include <cstdio>

#include "base/process.hpp"
#include "base/text.hpp"

namespace flextx::api {
namespace {

static_assert(static_cast<int>(base::Severity::info) == FLEXTX_SEVERITY_INFO &&
              static_cast<int>(base::Severity::warning) == FLEXTX_SEVERITY_WARNING &&
              static_cast<int>(base::Severity::error) == FLEXTX_SEVERITY_ERROR);

// A child keeps its parent's hook, and gets a mutex of its own.
struct HookMutex : std::mutex {};
flextx_diagnostics_hook hook = nullptr;
void* hook_context = nullptr;

}  // namespace

void report(const base::Diagnostic& diagnostic) {
  const auto& [severity, event, message, transaction, resource] = diagnostic;
  const std::lock_guard lock(base::per_process<HookMutex>());
  if (hook != nullptr) {
    const flextx_diagnostic told{static_cast<int>(severity), event, transaction.c_str(), resource.c_str(),
                                 message.c_str()};
    hook(&told, hook_context);
  } else if (severity != base::Severity::info) {
    std::fprintf(stderr, "flextx: %s\n", base::printable(message).c_str());
  }
}

}  // namespace flextx::api

void flextx_set_diagnostics(flextx_diagnostics_hook hook, void* context) {
  const std::lock_guard lock(flextx::base::per_process<flextx::api::HookMutex>());
  flextx::api::hook = hook;
  flextx::api::hook_context = context;
}

const char* flextx_last_error() { return flextx::base::last_error().c_str(); }
