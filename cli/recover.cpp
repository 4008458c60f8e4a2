#include "cli/commands.hpp"
#include "tm/runtime/engine.hpp"

namespace flextx::cli {
namespace {

std::string branches(std::size_t count) {
  return std::to_string(count) + (count == 1 ? " branch" : " branches");
}

}  // namespace

Exit recover(const Invocation& invocation) {
  tm::Engine engine(invocation.settings, no_diagnostics);
  const tm::RecoveryReport report = tm::recover(engine.coordinator(), tm::Copies::trust);

  Output& output = invocation.output;
  output.line("Committed " + branches(report.committed) + " and rolled back " + branches(report.rolled_back) +
              ".");
  output.set("committed", report.committed);
  output.set("rolled_back", report.rolled_back);
  output.start_list("left");
  for (const auto& [kind, transaction, resource, message] : report.left) {
    output.line(message);
    output.append("left", {{"kind", to_string(kind)},
                           {"transaction", transaction},
                           {"resource", resource},
                           {"message", message}});
  }
  if (!report.needs_attention()) output.line("Nothing needs attention.");
  return report.needs_attention() ? Exit::attention : Exit::done;
}

Exit forget(const Invocation& invocation) {
  tm::Engine engine(invocation.settings, no_diagnostics);
  tm::DecisionLog& log = engine.coordinator().log;
  std::size_t count = 0;
  for (const tm::Heuristic& heuristic : log.heuristics()) {
    if (tm::to_text(heuristic.transaction) != invocation.transaction) continue;
    log.forget(heuristic);
    ++count;
  }
  if (count == 0) {
    invocation.output.error("no heuristic outcome is recorded for '" + invocation.transaction +
                            "'; flextx recover lists them");
    return Exit::bad_input;
  }
  invocation.output.line("Forgot " + branches(count) + ".");
  invocation.output.set("forgotten", count);
  return Exit::done;
}

}  // namespace flextx::cli
