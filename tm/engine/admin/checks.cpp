#include "tm/engine/admin/checks.hpp"

#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "cli/commands.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/log/table_log.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/report.hpp"

namespace flextx::cli {
namespace {

using Level = xa::Finding::Level;

xa::Finding check_storage(const base::Path& directory) {
  struct statfs status{};
  statfs(directory.c_str(), &status);
  const char* const cure = "put the log on a local disk or volume that outlives the program";
  switch (status.f_type) {
    case TMPFS_MAGIC:
    case RAMFS_MAGIC:
      return {Level::fault, "storage", "the log is in memory, so a reboot loses its decisions", cure};
    case NFS_SUPER_MAGIC:
      return {Level::fault, "storage", "the log is on NFS, where a live program can lose its lock", cure};
    case OVERLAYFS_SUPER_MAGIC:
      return {Level::advice, "storage", "the log is in a container's own layer, and goes with it", cure};
    default: return {Level::ok, "storage", "on a disk"};
  }
}

void check_contents(tm::DecisionLog& log, std::vector<xa::Finding>& findings) {
  std::size_t decisions = 0;
  for (const tm::Uuid& run : log.dead_runs()) decisions += log.read(run).size();
  const std::size_t journals = log.plans().orphans().size();
  if (journals > 0)
    findings.push_back(
        {Level::advice, "unfinished work", "programs that have ended left plans", "run flextx recover"});
  if (decisions + journals == 0)
    findings.push_back({Level::ok, "unfinished work",
                        "ended programs left none in this log; flextx list looks in the databases too"});
  if (decisions > 0) {
    findings.push_back({Level::advice, "unfinished work",
                        "programs that have ended left " + std::to_string(decisions) + " decisions",
                        "run flextx recover, which says why any must stay"});
  }
  for (const auto& [id, slots] : log.plans().read_all()) {
    const auto [definition, state, key] = tm::codec::read_plan(slots);
    for (std::size_t step = 0; step < state.steps.size(); ++step) {
      if (state.steps[step].retry_failures == 0 || state.steps[step].error.empty()) continue;
      findings.push_back({Level::fault, "stuck plan", describe_retry_failure(id, definition, state, step),
                          "see docs/recovery.md"});
    }
  }
  for (const tm::Heuristic& heuristic : log.heuristics()) {
    findings.push_back({Level::fault, "heuristic outcome", describe(heuristic),
                        "flextx forget " + to_text(heuristic.transaction) + ", once the data is repaired"});
  }
}

std::vector<xa::Finding> inspect_tables(const tm::Settings& settings) {
  std::vector<xa::Finding> findings{{Level::ok, "resource", settings.log_host()->name}};
  try {
    const auto log = tm::open_log(settings);
    log->begin_run();
    // No run has this id, so these only try the rights to delete.
    const tm::Uuid nobody = tm::random_uuid();
    log->erase_note("waits", tm::to_text(nobody));
    log->retain(nobody, {});
    findings.push_back({Level::ok, "writing", "a row can be written, and a lock held"});
    check_contents(*log, findings);
  } catch (const std::runtime_error& error) {
    findings.push_back({Level::fatal, "tables", error.what(),
                        "mend the resource, and let its user read and write flextx_log and flextx_runs"});
  }
  return findings;
}

}  // namespace

void require_log(const tm::Settings& settings) {
  const tm::ResourceSettings* const host = settings.log_host();
  if (host != nullptr ? tm::TableLog::exists({*host, settings.limits, settings.name})
                      : std::filesystem::exists(settings.log_directory))
    return;
  const std::string place =
      host != nullptr ? host->name + " for the manager '" + settings.name + "'; correct 'resource' or 'name'"
                      : settings.log_directory.string() + "; correct 'directory'";
  throw BadInput("there is no log in " + place + ", or make an empty one with flextx init");
}

std::vector<xa::Finding> inspect_log(const tm::Settings& settings) {
  if (settings.log_host() != nullptr) return inspect_tables(settings);
  const std::string directory = settings.log_directory;
  base::Path existing = settings.log_directory;
  std::error_code ignored;
  while (!std::filesystem::exists(existing, ignored)) existing = existing.parent_path();
  if (!std::filesystem::is_directory(existing, ignored) ||
      access(existing.c_str(), R_OK | W_OK | X_OK) != 0) {
    return {{Level::fatal, "directory", existing.string() + " is not a directory that this user can write to",
             "create " + directory + " and give it to the user that runs the program"}};
  }
  if (existing != settings.log_directory) {
    return {{Level::ok, "directory", directory + " will be created on first use"}, check_storage(existing)};
  }

  std::vector<xa::Finding> findings{{Level::ok, "directory", directory}, check_storage(existing)};
  try {
    const auto log = tm::open_log(settings);
    log->begin_run();
    findings.push_back({Level::ok, "writing", "a file can be written, synced and locked"});
    check_contents(*log, findings);
  } catch (const std::runtime_error& error) {
    findings.push_back(
        {Level::fatal, "files", error.what(), "check the directory's free space, permissions and files"});
  }
  return findings;
}

}  // namespace flextx::cli
