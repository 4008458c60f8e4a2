// The commands that check and set up a configuration.
#include "cli/commands.hpp"
#include "tm/engine/admin/admin.hpp"

namespace flextx::cli {
namespace {

using Level = xa::Finding::Level;
using admin::Findings;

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

// False if the resource lacks a table that the configuration needs.
bool create_tables(tm::Engine& engine, const tm::ResourceSettings& resource, Output& output) try {
  const std::vector<std::string> missing = admin::create_tables(engine.coordinator(), resource);
  output.line(resource.name + (missing.empty() ? " has its tables." : " has the tables that it must have."));
  for (const std::string& detail : missing) {
    output.line("  But " + detail);
    output.append("warnings", {{"resource", resource.name}, {"detail", detail}});
  }
  return true;
} catch (const xa::Failure& failure) {
  output.error(failure.what());
  return false;
}

// By resource.
using Grants = std::map<std::string, std::vector<std::string>>;

Exit initialise(const tm::Settings& settings, bool only_print, Grants grants, Output& output) try {
  std::optional<tm::Engine> engine;
  if (!only_print) {
    engine.emplace(settings, base::no_diagnostics);
    output.line(
        "The log is in " +
        (settings.log_host() != nullptr ? settings.log_host()->name : settings.log_directory.string()) + ".");
  }
  output.start_list("statements");
  output.start_list("warnings");
  Exit exit = Exit::done;
  for (const tm::ResourceSettings& resource : settings.resources) {
    std::vector<std::string> schema = admin::schema_of(resource);
    std::ranges::move(grants[resource.name], std::back_inserter(schema));
    if (!engine || schema.empty()) {
      output.line((engine ? "" : "-- ") + resource.name + (schema.empty() ? " needs no tables." : ":"));
    } else if (!create_tables(*engine, resource, output)) {
      exit = Exit::failed;
      continue;
    }
    for (const std::string& statement : schema) {
      if (!engine) output.line(statement + ";");
      output.append("statements", {{"resource", resource.name}, {"sql", statement}});
    }
  }
  return exit;
} catch (const std::runtime_error& error) {
  output.error(error.what());
  return Exit::failed;
}

}  // namespace

Exit init(const Invocation& invocation) {
  if (invocation.has("user") && !invocation.has("print"))
    throw UsageError("init grants nothing itself, so --user needs --print");
  const tm::Settings settings = invocation.settings();
  Grants grants;
  for (const tm::ResourceSettings& resource : settings.resources) {
    if (invocation.has("user")) grants[resource.name] = admin::grants_of(resource, invocation.value("user"));
  }
  return initialise(settings, invocation.has("print"), std::move(grants), invocation.output);
}

Exit doctor(const Invocation& invocation) {
  const tm::Settings settings = invocation.full_settings();
  Output& output = invocation.output;
  output.start_list("checks");
  std::size_t faults = show(output, "[log]", admin::inspect_log(settings));
  if (const xa::Limits& limits = settings.limits; limits.server_wait <= limits.lock_wait) {
    show(output, "[timeouts]",
         {{Level::advice, "server", "a commit that waits for a lock would be taken for a lost server",
           "set server above lock"}});
  }
  for (const tm::ResourceSettings& resource : settings.resources) {
    faults += show(output, resource.name, admin::inspect_resource(resource, settings.limits));
  }
  for (const tm::EndpointSettings& endpoint : settings.endpoints)
    faults +=
        show(output, "[endpoints." + endpoint.name + "]", admin::inspect_endpoint(endpoint, settings.limits));
  if (settings.listener || !settings.peers.empty())
    faults += show(output, "[remote]", admin::inspect_listener(settings));
  for (const tm::remote::Peer& peer : settings.peers)
    faults += show(output, peer.name, admin::inspect_peer(settings, peer));
  output.set("faults", faults);
  output.line(faults == 0 ? "All is well." : std::to_string(faults) + (faults == 1 ? " fault." : " faults."));
  return faults == 0 ? Exit::done : Exit::failed;
}

}  // namespace flextx::cli
