#include <algorithm>

#include "cli/commands.hpp"
#include "tm/engine/admin/checks.hpp"
#include "tm/remote/http_network.hpp"
#include "tm/remote/peers.hpp"
#include "tm/resources/resource.hpp"

namespace flextx::cli {
namespace {

using Level = xa::Finding::Level;
using Findings = std::vector<xa::Finding>;

const char* cure_for_unreachable(const tm::ResourceSettings& resource) {
  if (!resource.driver.reserve) return "check the open string against the resource manager's manual";
  if (!resource.driver.traits.has_server)
    return "create the directory, or correct the path or its permissions";
  return "check that the database is up, and that the URL has the right place, user and password";
}

xa::Finding inspect_markers(tm::RmConnection& connection) try {
  connection.open();
  connection.database().markers().require_table();
  return {Level::ok, "logical log", "it has the table flextx_steps"};
} catch (const std::runtime_error& error) {
  return {Level::fatal, "logical log", error.what(), "let its user read and write flextx_steps"};
}

Findings inspect_resource(const tm::ResourceSettings& settings, const xa::Limits& limits) {
  const std::shared_ptr<tm::RmConnection> connection = tm::Resource(settings, limits).new_connection();
  try {
    xa::Checks* const checks = connection->capabilities().checks;
    if (checks == nullptr) {
      connection->scan();
      return {{Level::ok, "reachable", "xa_open and xa_recover work"}};
    }
    Findings findings = checks->diagnose();
    findings.insert(findings.begin(), {Level::ok, "reachable", "yes"});
    if (settings.is_logical) findings.push_back(inspect_markers(*connection));
    return findings;
  } catch (const std::runtime_error& error) {
    return {{Level::fatal, "reachable", error.what(), cure_for_unreachable(settings)}};
  }
}

Findings inspect_peer(const tm::Settings& settings, const tm::remote::Peer& peer) try {
  tm::remote::HttpNetwork network({peer}, settings.limits.server_wait);
  tm::remote::Peers(settings.name, {peer}, &network)
      .ask({.kind = tm::remote::Kind::hello, .to = peer.name})();
  return {{Level::ok, "reachable", "it answers, and has the same secret"}};
} catch (const std::runtime_error& error) {
  return {{Level::fault, "reachable", error.what(),
           "start it, and check its 'listen', its 'name' and its [peers." + settings.name + "]"}};
}

Findings inspect_listener(const tm::Settings& settings) try {
  if (!settings.listener) {
    return {{Level::advice, "listen",
             "no peer can reach this process, so after a crash their work would stay in doubt",
             "set listen under [remote], here or for another process with the same log"}};
  }
  return {
      {Level::ok, "listen",
       net::to_text(settings.listener->endpoint) + (net::tls_for(*settings.listener) ? ", with TLS" : "")}};
} catch (const std::runtime_error& error) {
  return {{Level::fatal, "listen", error.what(),
           "give a certificate and its key as PEM files, without a passphrase"}};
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
  const tm::Settings settings = invocation.full_settings();
  Output& output = invocation.output;
  output.start_list("checks");
  std::size_t faults = show(output, "[log]", inspect_log(settings));
  if (const xa::Limits& limits = settings.limits; limits.server_wait <= limits.lock_wait) {
    show(output, "[timeouts]",
         {{Level::advice, "server", "a commit that waits for a lock would be taken for a lost server",
           "set server above lock"}});
  }
  for (const tm::ResourceSettings& resource : settings.resources) {
    faults += show(output, resource.name, inspect_resource(resource, settings.limits));
  }
  if (settings.listener || !settings.peers.empty())
    faults += show(output, "[remote]", inspect_listener(settings));
  for (const tm::remote::Peer& peer : settings.peers)
    faults += show(output, peer.name, inspect_peer(settings, peer));
  output.set("faults", faults);
  output.line(faults == 0 ? "All is well." : std::to_string(faults) + (faults == 1 ? " fault." : " faults."));
  return faults == 0 ? Exit::done : Exit::failed;
}

}  // namespace flextx::cli
