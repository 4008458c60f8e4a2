#include "cli/commands.hpp"
#include "tm/runtime/engine.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::cli {
namespace {

std::vector<std::string> schema_of(const tm::ResourceSettings& resource) {
  const auto& reserve = resource.driver.reserve;
  return reserve ? reserve(resource.open_info, {}).extension->schema() : std::vector<std::string>();
}

void create_tables(tm::Coordinator& coordinator, const std::string& resource,
                   const std::vector<std::string>& schema) {
  const std::shared_ptr<tm::Link> link = coordinator.find(resource)->new_link();
  tm::Transaction transaction(coordinator, {});
  transaction.enlist({&link, 1});
  try {
    for (const std::string& statement : schema) link->extension()->execute(statement, {});
  } catch (const xa::Failure& failure) {
    throw std::runtime_error(resource + ": " + failure.what());
  }
  const auto [outcome, reason] = transaction.commit();
  if (outcome != tm::Outcome::committed) throw std::runtime_error(reason);
}

}  // namespace

Exit init(const Invocation& invocation) try {
  Output& output = invocation.output;
  std::optional<tm::Engine> engine;
  if (!invocation.print) {
    engine.emplace(invocation.settings, no_diagnostics);
    output.line("The log is in " + invocation.settings.log_directory.string() + ".");
  }
  output.start_list("statements");
  for (const tm::ResourceSettings& resource : invocation.settings.resources) {
    const std::vector<std::string> schema = schema_of(resource);
    if (engine && !schema.empty()) create_tables(engine->coordinator(), resource.name, schema);
    const std::string state = schema.empty() ? " needs no tables." : (engine ? " has its tables." : ":");
    output.line((engine ? "" : "-- ") + resource.name + state);
    for (const std::string& statement : schema) {
      if (!engine) output.line(statement + ";");
      output.append("statements", {{"resource", resource.name}, {"sql", statement}});
    }
  }
  return Exit::done;
} catch (const std::runtime_error& error) {
  invocation.output.error(error.what());
  return Exit::failed;
}

}  // namespace flextx::cli
