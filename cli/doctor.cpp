#include <algorithm>

#include "cli/commands.hpp"
#include "cli/log_checks.hpp"
#include "tm/runtime/resource.hpp"

namespace flextx::cli {
namespace {

using Level = xa::Finding::Level;
using Findings = std::vector<xa::Finding>;

Findings inspect_resource(const tm::ResourceSettings& settings, const xa::Limits& limits) {
  const std::shared_ptr<tm::Link> link = tm::Resource(settings, limits).new_link();
  try {
    if (link->extension() == nullptr) {
      link->scan();
      return {{Level::ok, "reachable", "xa_open and xa_recover work"}};
    }
    Findings findings = link->extension()->diagnose();
    findings.insert(findings.begin(), {Level::ok, "reachable", "yes"});
    return findings;
  } catch (const std::runtime_error& error) {
    const char* const cure =
        link->extension() == nullptr
            ? "check the open string against the resource manager's manual"
            : "check that the database is up, and that the URL has the right place, user and password";
    return {{Level::fatal, "reachable", error.what(), cure}};
  }
}

// Returns the number of faults.
std::size_t show(Output& output, const std::string& subject, const Findings& findings) {
  output.line(subject);
  std::size_t faults = 0;
  for (const auto& [level, check, detail, cure] : findings) {
    const bool fault = level >= Level::fault;
    faults += fault ? 1 : 0;
    const char* const status = fault ? "fault" : (level == Level::ok ? "ok" : "advice");
    std::string line = std::string("  ") + (fault ? "FAULT" : status);
    line.resize(10, ' ');
    output.line(line.append(check).append(": ").append(detail));
    if (!cure.empty()) output.line("          cure: " + cure);
    output.append(
        "checks",
        {{"subject", subject}, {"check", check}, {"status", status}, {"detail", detail}, {"cure", cure}});
  }
  return faults;
}

}  // namespace

Exit doctor(const Invocation& invocation) {
  Output& output = invocation.output;
  output.start_list("checks");
  std::size_t faults = show(output, "[log]", inspect_log(invocation.settings));
  for (const tm::ResourceSettings& resource : invocation.settings.resources) {
    faults += show(output, resource.name, inspect_resource(resource, invocation.settings.limits));
  }
  output.set("faults", faults);
  output.line(faults == 0 ? "All is well." : std::to_string(faults) + (faults == 1 ? " fault." : " faults."));
  return faults == 0 ? Exit::done : Exit::failed;
}

}  // namespace flextx::cli
