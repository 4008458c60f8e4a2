#include "tx_api/tracing.hpp"

#include <flextx/core.h>

#include <atomic>
#include <mutex>

#include "base/process.hpp"

namespace flextx::api {
namespace {

// A child keeps its parent's hook, and gets a mutex of its own. A program without a hook never locks it.
struct TracingMutex : std::mutex {};
std::atomic<flextx_trace_hook> tracing_hook = nullptr;
void* tracing_context = nullptr;

void pass_on(flextx_trace_hook to, void* context, const tm::Trace::Record& record) {
  const std::chrono::nanoseconds to_calendar = std::chrono::system_clock::now().time_since_epoch() -
                                               std::chrono::steady_clock::now().time_since_epoch();
  const auto since_1970 = [&](base::Instant instant) {
    return (instant.time_since_epoch() + to_calendar).count();
  };
  std::vector<flextx_span> spans;
  spans.reserve(record.spans.size());
  for (const auto& [name, parent, start, end, resource, error] : record.spans)
    spans.push_back({name, parent, since_1970(start), since_1970(end), resource.c_str(), error.c_str()});
  const flextx_trace trace{record.transaction.c_str(), record.label.c_str(), record.outcome, spans.data(),
                           static_cast<int>(spans.size())};
  to(&trace, context);
}

}  // namespace

tm::Trace::Hook trace_hook() {
  if (tracing_hook == nullptr) return nullptr;
  const std::lock_guard lock(base::per_process<TracingMutex>());
  if (tracing_hook == nullptr) return nullptr;
  return std::bind_front(pass_on, tracing_hook.load(), tracing_context);
}

}  // namespace flextx::api

void flextx_set_tracing(flextx_trace_hook hook, void* context) {
  const std::lock_guard lock(flextx::base::per_process<flextx::api::TracingMutex>());
  flextx::api::tracing_hook = hook;
  flextx::api::tracing_context = context;
}
