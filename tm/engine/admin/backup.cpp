#include "tm/engine/admin/backup.hpp"

#include <fstream>
#include <sstream>

#include "base/bytes.hpp"
#include "base/text.hpp"
#include "tm/engine/admin/log_image.hpp"

namespace flextx::tm::admin {
namespace {

using Copies = std::vector<std::pair<Backup::Dump, std::unique_ptr<xa::Copying>>>;

template <class Work>
auto in_resource(const std::string& resource, Work work) try {
  return work();
} catch (const Snapshots::Obstacle&) {
  throw;
} catch (const std::runtime_error& error) {
  throw Refused(with_name(resource, error.what()));
}

Snapshots::Request for_every_resource(Coordinator& coordinator, std::vector<std::string>& left_out) {
  for (const auto& [name, reason] : coordinator.catalog.refresh()) throw Refused(with_name(name, reason));
  Snapshots::Request request;
  for (const Resource& resource : coordinator.resources.all()) {
    std::shared_ptr<RmConnection> connection = resource.family() ? resource.new_connection() : nullptr;
    if (connection && connection->capabilities().backups != nullptr) {
      request.connections.push_back(std::move(connection));
    } else {
      left_out.push_back(resource.name());
    }
  }
  return request;
}

std::shared_ptr<Transaction> open_or_refuse(Engine& engine, Snapshots::Request request) try {
  return engine.snapshots().open(std::move(request));
} catch (const xa::Failure& failure) {
  throw Refused(failure.what());
}

// All at once, as a server gives up on a dump that is not being read.
void complete(Copies& copies, const CopyProgress& progress) {
  constexpr base::Duration time_between_steps(10);
  while (!copies.empty()) {
    std::erase_if(copies, [&](const auto& copy) {
      const bool is_whole = in_resource(copy.first.resource, [&] { return copy.second->advance(); });
      progress(copy.first, is_whole);
      return is_whole;
    });
    if (!copies.empty()) base::system_clock().sleep(time_between_steps);
  }
}

std::shared_ptr<RmConnection> connection_for(const Settings& settings, const Backup::Dump& dump) {
  const auto found = std::ranges::find(settings.resources, dump.resource, &ResourceSettings::name);
  if (found == settings.resources.end())
    throw BadInput("the backup has the resource " + dump.resource +
                   ", which the configuration lacks; add it");
  ResourceSettings unpooled = *found;
  unpooled.pool = {};
  auto connection = found->driver.family ? Resource(unpooled, settings.limits).new_connection() : nullptr;
  const xa::Backups* const backups = connection ? connection->capabilities().backups : nullptr;
  if (backups == nullptr || !dump.file.ends_with("." + backups->dump_extension()))
    throw BadInput(dump.resource + ": " + dump.file + " is from another kind of database; correct its url");
  return connection;
}

void require_empty(const Settings& settings, const Backup::Dump& dump) {
  const std::shared_ptr<RmConnection> connection = connection_for(settings, dump);
  const std::vector<std::string> contents = in_resource(dump.resource, [&] {
    connection->open();
    return connection->capabilities().backups->contents();
  });
  if (!contents.empty())
    throw Refused(dump.resource + ": the database is not empty, as it has " + base::join(contents) +
                  "; nothing was restored, so point its url at a new database");
}

// A table log in a resource of the backup is known not to exist.
void require_empty_log(const Settings& settings, const Backup& backup) {
  const ResourceSettings* const host = settings.log_host();
  if (host != nullptr ? std::ranges::count(backup.dumps, host->name, &Backup::Dump::resource) > 0
                      : !std::filesystem::exists(settings.log_directory))
    return;
  const std::unique_ptr<DecisionLog> log = open_log(settings);
  const bool has_claims = !log->plans().note_claims(nullptr)().empty();
  if (has_claims || !log->other_incarnations().empty() || !log->heuristics().empty() ||
      !log->plans().read_all().empty()) {
    throw Refused("the log in " + (host != nullptr ? host->name : settings.log_directory.string()) +
                  " is in use, or has work of other databases; nothing was restored, so configure a new one");
  }
}

LogImage read_image(const base::Path& file) try {
  return LogImage::decode((std::ostringstream() << std::ifstream(file, std::ios::binary).rdbuf()).str());
} catch (const base::Malformed& error) {
  throw BadInput("cannot use " + file.string() + ": " + error.what());
}

}  // namespace

MarkedSnapshot mark_snapshot(Engine& engine) {
  Coordinator& coordinator = engine.coordinator();
  MarkedSnapshot marked;
  Snapshots::Request request = for_every_resource(coordinator, marked.left_out);
  request.while_held = [&](const Snapshots::Held& held) {
    const std::string name = "flextx_" + std::to_string(held.transaction.id().sequence);
    for (const auto& connection : held.transaction.connections()) {
      marked.marks[connection->name()] = in_resource(connection->name(), [&] {
        const std::shared_ptr<RmConnection> outside = coordinator.connection_to(connection->name());
        outside->open();
        xa::Backups::Marks marks = outside->capabilities().backups->mark_position(name);
        marks.merge(connection->capabilities().backups->export_snapshot());
        return marks;
      });
      held.renew();
    }
  };
  marked.transaction = open_or_refuse(engine, std::move(request));
  return marked;
}

void require_databases(const Settings& settings) {
  for (const ResourceSettings& resource : settings.resources) {
    if (!resource.driver.family || resource.driver.traits.has_server) continue;
    for (const xa::Finding& finding : inspect_resource(resource, settings.limits)) {
      if (finding.check == "file") throw Refused(resource.name + ": " + finding.detail + "; correct its url");
    }
  }
}

// A plan comes along whole. Its journal cannot change while the barrier is up, so each step that has begun is
// in it, and that step's marker tells whether the dump has its work.
Backup back_up(Engine& engine, const base::Path& directory, const CopyProgress& progress) {
  Coordinator& coordinator = engine.coordinator();
  Backup backup{coordinator.name};
  Snapshots::Request request = for_every_resource(coordinator, backup.left_out);
  // In this order, as each has to outlive the next.
  const auto connections = request.connections;
  std::shared_ptr<Transaction> snapshot;
  Copies copies;
  StoredPlans plans;
  std::map<std::string, std::string> signals;  // which their plans may take while the dumps run
  std::function<PlanStore::Claims()> read_claims;
  request.awaits_prepared_steps = true;
  request.while_held = [&](const Snapshots::Held& held) {
    copies.clear();
    backup.dumps.clear();
    for (const auto& connection : connections) {
      xa::Backups& backups = *connection->capabilities().backups;
      const Backup::Dump& dump =
          backup.dumps.emplace_back(connection->name(), connection->name() + "." + backups.dump_extension());
      copies.emplace_back(
          dump, in_resource(dump.resource, [&] { return backups.dump(directory / dump.file, held.renew); }));
      held.renew();
    }
    plans = held.plans;
    signals = coordinator.log.notes(signal_note, "");
    RmConnection* const host = held.transaction.connection_to(coordinator.log.host());
    read_claims =
        coordinator.log.plans().note_claims(host != nullptr ? &host->database().log_tables() : nullptr);
  };
  snapshot = open_or_refuse(engine, std::move(request));
  complete(copies, progress);
  LogImage image = LogImage::take(coordinator, std::move(plans), read_claims());
  for (auto& [name, bytes] : signals) image.notes[{signal_note, name}] = std::move(bytes);
  backup.plans = image.plans.size();
  base::system_files().open_or_create(directory / Backup::log_file, directory)->write(0, image.encode());
  return backup;
}

void restore(const Settings& settings, const base::Path& directory, const Backup& backup, bool keeps_owners,
             const CopyProgress& progress) {
  const LogImage image = read_image(directory / Backup::log_file);
  for (const Backup::Dump& dump : backup.dumps) require_empty(settings, dump);
  require_empty_log(settings, backup);
  try {
    std::vector<std::shared_ptr<RmConnection>> connections;
    Copies copies;
    for (const Backup::Dump& dump : backup.dumps) {
      RmConnection& connection = *connections.emplace_back(connection_for(settings, dump));
      if (connection.traits().has_server) connection.open();  // a file is replaced, and must not be open
      copies.emplace_back(dump,
                          connection.capabilities().backups->restore(directory / dump.file, keeps_owners));
    }
    complete(copies, progress);
    Engine engine(settings, base::no_diagnostics);
    engine.begin_incarnation();
    std::vector<std::string> restored(backup.dumps.size());
    std::ranges::transform(backup.dumps, restored.begin(), &Backup::Dump::resource);
    image.put_into(engine.coordinator(), restored);
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(
        error.what() +
        std::string("; the restore is incomplete, so empty the databases and the log before you try again"));
  }
}

}  // namespace flextx::tm::admin
