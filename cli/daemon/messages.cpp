#include "cli/daemon/messages.hpp"

#include <flextx/core.h>

#include <array>
#include <iostream>
#include <mutex>

#include "cli/output.hpp"

namespace flextx::cli {
namespace {

void print_message(const base::Diagnostic& told, bool as_json) {
  static std::mutex mutex;
  constexpr std::array severities{"info", "warning", "error"};
  const char* const severity = severities.at(static_cast<std::size_t>(told.severity));
  const std::string time = to_words(base::system_clock().moment());
  const std::string line = as_json
                               ? Output::to_json({{"time", time},
                                                  {"severity", severity},
                                                  {"event", told.event},
                                                  {"transaction", told.transaction},
                                                  {"resource", told.resource},
                                                  {"message", told.message}})
                               : time + " " + severity + " " + told.event + ": " + printable(told.message);
  const std::lock_guard lock(mutex);
  std::cerr << line + "\n";
}

// The servers' notices come by way of the hook, and not from the engine.
template <bool as_json>
void print_from_hook(const flextx_diagnostic* told, void* /*context*/) {
  print_message({static_cast<base::Severity>(told->severity), told->event, told->message, told->transaction,
                 told->resource},
                as_json);
}

}  // namespace

base::Diagnostics print_diagnostics(bool as_json) {
  flextx_set_diagnostics(as_json ? print_from_hook<true> : print_from_hook<false>, nullptr);
  return [as_json](const base::Diagnostic& told) { print_message(told, as_json); };
}

}  // namespace flextx::cli
