#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/text.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/flex/request.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/log/table_log.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/report.hpp"

namespace flextx::tm::admin {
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

void check_plans(PlanStore& store, Findings& findings) {
  const base::Moment now = base::system_clock().moment();
  std::map<std::string, std::size_t> waits;
  for (const auto& [id, slots] : store.read_all()) {
    const auto [definition, state, key] = codec::read_plan(slots);
    if (awaits_only_signals(definition, state)) ++waits["a signal"];
    if (awaits_its_transaction(state)) ++waits["a transaction"];
    for (std::size_t step = 0; step < state.steps.size(); ++step) {
      const bool has_failed_retries =
          state.steps[step].retry_failures > 0 && !state.steps[step].error.empty();
      if (!has_failed_retries && !keeps_failing(definition, state, step, now, {})) continue;
      findings.push_back({Level::fault, "stuck plan", describe_retry_failure(id, definition, state, step),
                          "see \"stuck_plan\" in docs/runbook.md"});
    }
  }
  for (const auto& [what, count] : waits) {
    const char* const verb = count == 1 ? " plan waits for " : " plans wait for ";
    findings.push_back({Level::ok, "plans", std::to_string(count).append(verb).append(what)});
  }
}

void check_contents(DecisionLog& log, Findings& findings) {
  std::size_t decisions = 0;
  for (const Uuid& incarnation : log.dead_incarnations()) decisions += log.read(incarnation).size();
  const std::size_t journals = log.plans().orphans().size();
  if (journals > 0)
    findings.push_back({Level::advice, "unfinished work", "programs that have ended left plans",
                        "run flextx recover, or start the daemon"});
  if (decisions + journals == 0)
    findings.push_back({Level::ok, "unfinished work",
                        "ended programs left none in this log; flextx list looks in the databases too"});
  if (decisions > 0) {
    findings.push_back({Level::advice, "unfinished work",
                        "programs that have ended left " + std::to_string(decisions) + " decisions",
                        "run flextx recover, which says why any must stay"});
  }
  check_plans(log.plans(), findings);
  log.notes(signal_note, "");  // since one that cannot be read holds up the others
  for (const Heuristic& heuristic : log.heuristics()) {
    findings.push_back({Level::fault, "heuristic outcome", describe(heuristic),
                        "flextx forget " + to_text(heuristic.transaction) + ", once the data is repaired"});
  }
}

Findings inspect_tables(const Settings& settings) {
  Findings findings{{Level::ok, "resource", settings.log_host()->name}};
  try {
    const auto log = open_log(settings);
    log->begin_incarnation();
    // No incarnation has this id, so these only try the rights to delete.
    const Uuid nobody = random_uuid();
    log->erase_note("waits", to_text(nobody));
    log->retain(nobody, {});
    findings.push_back({Level::ok, "writing", "a row can be written, and a lock held"});
    check_contents(*log, findings);
  } catch (const std::runtime_error& error) {
    findings.push_back({Level::fatal, "tables", error.what(),
                        "mend the resource, and let its user read and write flextx_log and flextx_runs"});
  }
  return findings;
}

const char* cure_for_unreachable(const ResourceSettings& resource) {
  if (!resource.driver.reserve) return "check the open string against the resource manager's manual";
  if (!resource.driver.traits.has_server)
    return "create the directory, or correct the path or its permissions";
  return "check that the database is up, and that the URL has the right place, user and password";
}

xa::Finding inspect_markers(RmConnection& connection) try {
  connection.open();
  connection.database().markers().require_table();
  return {Level::ok, "logical log", "it has the table flextx_steps"};
} catch (const std::runtime_error& error) {
  return {Level::fatal, "logical log", error.what(), "let its user read and write flextx_steps"};
}

xa::Finding inspect_connection(const EndpointSettings& endpoint, base::Duration patience) try {
  const net::Tls tls = endpoint.uses_tls ? net::tls_for_client(endpoint.authority) : nullptr;
  net::Stream(endpoint.address, tls, base::deadline_in(patience)).shake_hands();
  return {
      Level::ok, "reachable",
      net::to_text(endpoint.address) + " takes a connection" + (tls ? ", and its certificate is good" : "")};
} catch (const std::runtime_error& error) {
  return {Level::fault, "reachable",
          "cannot connect to " + net::to_text(endpoint.address) + ": " + error.what(),
          std::string("check that the service is up, and the endpoint's url") +
              (endpoint.uses_tls ? "; for a certificate of your own authority, set 'ca'" : "")};
}

}  // namespace

// It sends no request, since any might have an effect.
Findings inspect_endpoint(const EndpointSettings& endpoint, const xa::Limits& limits) {
  Findings findings{
      inspect_connection(endpoint, std::min<base::Duration>(endpoint.timeout, limits.server_wait))};
  for (const EndpointSettings::Header& header : endpoint.headers) {
    try {
      if (!flex::fits_header(header.value())) throw std::runtime_error("it has a line break");
    } catch (const std::runtime_error& error) {
      findings.push_back({Level::fault, "header " + header.name, error.what(), "correct it, or its file"});
    }
  }
  return findings;
}

Findings inspect_resource(const ResourceSettings& settings, const xa::Limits& limits) {
  const std::shared_ptr<RmConnection> connection = Resource(settings, limits).new_connection();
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

Findings inspect_peer(const Settings& settings, const remote::Peer& peer) try {
  remote::HttpNetwork network({peer}, settings.limits.server_wait);
  remote::Peers(settings.name, {peer}, &network).ask({.kind = remote::Kind::hello, .to = peer.name})();
  return {{Level::ok, "reachable", "it answers, and has the same secret"}};
} catch (const std::runtime_error& error) {
  return {{Level::fault, "reachable", error.what(),
           "start it, and check its 'listen', its 'name' and its [peers." + settings.name + "]"}};
}

Findings inspect_listener(const Settings& settings) try {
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

std::vector<std::string> schema_of(const ResourceSettings& resource) {
  if (!resource.driver.family) return {};
  const auto extension = resource.driver.reserve(resource.open_info, {}).extension;
  xa::SqlDatabase* const database = extension->capabilities().database;
  std::vector<std::string> schema = database->schema();
  if (resource.holds_keys != ResourceSettings::HoldsKeys::no) schema.push_back(database->keys().definition());
  if (resource.holds_log) std::ranges::move(database->log_tables().schema(), std::back_inserter(schema));
  return schema;
}

std::vector<std::string> grants_of(const ResourceSettings& resource, const std::string& user) try {
  if (user.empty() || base::printable(user) != user)
    throw BadInput("the user's name is empty, or is not printable UTF-8; correct it");
  if (!resource.driver.family) return {};
  const auto extension = resource.driver.reserve(resource.open_info, {}).extension;
  return extension->capabilities().checks->grants(
      user, {resource.holds_log, resource.holds_keys != ResourceSettings::HoldsKeys::no});
} catch (const xa::Failure& failure) {
  throw BadInput(with_name(resource.name, failure.what()));
}

std::vector<std::string> create_tables(Coordinator& coordinator, const ResourceSettings& resource) try {
  using HoldsKeys = ResourceSettings::HoldsKeys;
  const std::shared_ptr<RmConnection> connection = coordinator.find(resource.name)->new_connection();
  connection->open();
  xa::SqlDatabase& database = connection->database();
  std::vector<std::string> missing;
  const auto create = [&](bool is_needed, const std::string& feature, const std::function<void()>& require) {
    try {
      require();
    } catch (const xa::Failure& failure) {
      if (is_needed || failure.code() == xa::Code::rm_failed) throw;
      missing.push_back(feature + " will not work: " + failure.what());
    }
  };
  // On a server, the schema's statements would need CREATE, and might add a second table in another schema.
  // The log has made its own tables.
  database.markers().require_table();
  if (xa::CommitOrder* const order = connection->capabilities().commit_order)
    create(resource.is_serializable, "isolation across databases", [&] { order->prepare_to_order(); });
  if (resource.holds_keys != HoldsKeys::no)
    create(resource.holds_keys == HoldsKeys::by_choice, "idempotency keys",
           [&] { database.keys().require_table(); });
  if (!connection->traits().has_server) {
    for (const std::string& statement : schema_of(resource)) database.execute(statement, {});
  }
  return missing;
} catch (const xa::Failure& failure) {
  throw with_name(resource.name, failure);
}

void require_log(const Settings& settings) {
  const ResourceSettings* const host = settings.log_host();
  if (host != nullptr ? TableLog::exists({*host, settings.limits, settings.name})
                      : std::filesystem::exists(settings.log_directory))
    return;
  const std::string place =
      host != nullptr ? host->name + " for the manager '" + settings.name + "'; correct 'resource' or 'name'"
                      : settings.log_directory.string() + "; correct 'directory'";
  throw BadInput("there is no log in " + place + ", or make an empty one with flextx init");
}

Findings inspect_log(const Settings& settings) {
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

  Findings findings{{Level::ok, "directory", directory}, check_storage(existing)};
  try {
    const auto log = open_log(settings);
    log->begin_incarnation();
    findings.push_back({Level::ok, "writing", "a file can be written, synced and locked"});
    check_contents(*log, findings);
  } catch (const std::runtime_error& error) {
    findings.push_back(
        {Level::fatal, "files", error.what(), "check the directory's free space, permissions and files"});
  }
  return findings;
}

}  // namespace flextx::tm::admin
