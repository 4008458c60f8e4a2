#include "cli/commands.hpp"
#include "tm/engine/engine.hpp"

namespace flextx::cli {
namespace {

std::vector<std::string> schema_of(const tm::ResourceSettings& resource) {
  if (!resource.driver.family) return {};
  const auto extension = resource.driver.reserve(resource.open_info, {}).extension;
  xa::SqlDatabase* const database = extension->capabilities().database;
  std::vector<std::string> schema = database->schema();
  if (resource.holds_log) std::ranges::move(database->log_tables().schema(), std::back_inserter(schema));
  return schema;
}

bool create_tables(tm::Coordinator& coordinator, const std::string& resource,
                   const std::vector<std::string>& schema, Output& output) {
  const std::shared_ptr<tm::RmConnection> connection = coordinator.find(resource)->new_connection();
  try {
    connection->open();
    // On a server, the statements would need CREATE, and might add a second table in another schema. The log
    // has made its own tables.
    connection->database().markers().require_table();
    if (connection->traits().has_server) return true;
    for (const std::string& statement : schema) connection->database().execute(statement, {});
    return true;
  } catch (const xa::Failure& failure) {
    output.error(!connection->is_open() ? failure.what() : resource + ": " + failure.what());
    return false;
  }
}

Exit initialise(const tm::Settings& settings, bool only_print, Output& output) try {
  std::optional<tm::Engine> engine;
  if (!only_print) {
    engine.emplace(settings, base::no_diagnostics);
    output.line(
        "The log is in " +
        (settings.log_host() != nullptr ? settings.log_host()->name : settings.log_directory.string()) + ".");
  }
  output.start_list("statements");
  Exit exit = Exit::done;
  for (const tm::ResourceSettings& resource : settings.resources) {
    const std::vector<std::string> schema = schema_of(resource);
    if (engine && !schema.empty() && !create_tables(engine->coordinator(), resource.name, schema, output)) {
      exit = Exit::failed;
      continue;
    }
    const std::string state = schema.empty() ? " needs no tables." : (engine ? " has its tables." : ":");
    output.line((engine ? "" : "-- ") + resource.name + state);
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
  return initialise(invocation.settings(), invocation.has("print"), invocation.output);
}

}  // namespace flextx::cli
