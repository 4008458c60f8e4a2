#include "tx_api/config/config.hpp"

#include <cstdlib>
#include <flextx/core.hpp>

#include <boost/algorithm/string/predicate.hpp>

#include "base/text.hpp"
#include "tx_api/config/section.hpp"
#include "tx_api/config/sections.hpp"
#include "tx_api/ots/access.hpp"

namespace flextx::api {
namespace {

void read_timeouts(const Section& timeouts, tm::Settings& settings) {
  timeouts.allow({"transaction", "lock", "server", "delivery"});
  const auto read = [&](std::string_view key, base::Duration& value, bool zero_allowed) {
    if (!timeouts.has(key)) return;
    value = timeouts.duration(key);
    if (value.count() == 0 && !zero_allowed)
      timeouts.fail(key, "'" + std::string(key) + "' cannot be zero", "give it a limit, such as \"10s\"");
  };
  read("transaction", settings.transaction_timeout, true);
  read("delivery", settings.delivery_wait, true);
  read("lock", settings.limits.lock_wait, false);
  read("server", settings.limits.server_wait, false);
}

void read_plans(const Section& plans, tm::Settings& settings) {
  plans.allow({"workers", "keep_keys"});
  if (plans.has("workers")) {
    const int workers = plans.integer("workers");
    if (workers < 1 || workers > 1024) plans.fail("workers", "'workers' is out of range", "use 1 to 1024");
    settings.plan_workers = static_cast<std::size_t>(workers);
  }
  if (plans.has("keep_keys")) settings.key_retention = plans.duration("keep_keys", std::chrono::days(365));
  if (settings.key_retention < std::chrono::minutes(1))
    plans.fail("keep_keys", "'keep_keys' is too short", "use at least \"1m\"");
}

void read_batches(const Section& batches, tm::BatchQueue::Limits& limits) {
  batches.allow({"workers", "queue", "wait", "slow"});
  const auto read_count = [&](std::string_view key, std::size_t& value, int most) {
    if (!batches.has(key)) return;
    const int count = batches.integer(key);
    if (count < 1 || count > most)
      batches.fail(key, "'" + std::string(key) + "' is out of range", "use 1 to " + std::to_string(most));
    value = static_cast<std::size_t>(count);
  };
  read_count("workers", limits.workers, 1024);
  read_count("queue", limits.pending, 10'000'000);
  if (batches.has("wait")) limits.wait = batches.duration("wait");
  if (batches.has("slow")) limits.slow = batches.duration("slow");
  if (limits.slow.count() == 0)
    batches.fail("slow", "'slow' cannot be zero", "give it a limit, such as \"250ms\"");
}

void read_remote(const Section& remote, tm::Settings& settings) {
  remote.allow({"listen", "certificate", "key"});
  settings.listener = read_listener(remote);
}

void read_daemon(const Section& daemon, tm::Settings& settings) {
  daemon.allow({"listen", "certificate", "key", "show_parameters"});
  const bool has_choice = daemon.has("show_parameters");
  settings.page_shows_parameters = has_choice && daemon.flag("show_parameters");
  // The address may come from --listen.
  if (!has_choice || daemon.keys().size() > 1) settings.daemon_listener = read_listener(daemon);
}

bool read_isolation(const Section& top) {
  const std::string level = top.text("isolation", "isolation = \"serializable\"");
  if (boost::iequals(level, "serializable") || level == "database_default")
    return level != "database_default";
  top.fail("isolation", "'" + level + "' cannot be the default level",
           "use \"serializable\", or remove the line; a transaction can name any level for itself");
}

tm::ResourceSettings& named_resource(const Section& section, tm::Settings& settings) {
  const std::string name = section.text("resource", "resource = \"orders\"");
  const auto found = std::ranges::find(settings.resources, name, &tm::ResourceSettings::name);
  if (found != settings.resources.end()) return *found;
  std::vector<std::string_view> known;
  known.reserve(settings.resources.size());
  for (const tm::ResourceSettings& resource : settings.resources) known.emplace_back(resource.name);
  section.fail("resource", "there is no resource '" + name + "'", base::suggest(name, known));
}

// A logical branch whose commit is lost holds no lock until it is replayed, so nothing would show it in
// doubt.
bool can_hold_keys(const tm::ResourceSettings& resource) {
  return resource.driver.family && !resource.is_logical;
}

void read_keys(const Section& keys, tm::Settings& settings) {
  keys.allow({"resource", "keep"});
  if (keys.has("keep")) settings.transaction_key_retention = keys.duration("keep", std::chrono::days(365));
  if (settings.transaction_key_retention < std::chrono::minutes(1))
    keys.fail("keep", "'keep' is too short", "use at least \"1m\"");
  if (!keys.has("resource")) return;
  tm::ResourceSettings& holder = named_resource(keys, settings);
  if (!can_hold_keys(holder))
    keys.fail("resource", holder.name + " cannot hold the keys",
              "name a resource that has a url and does not use the logical log");
  holder.holds_keys = tm::ResourceSettings::HoldsKeys::by_choice;
}

// The log's host needs no prepare for them, and a server takes many writers at once.
void choose_default_for_keys(tm::Settings& settings) {
  using HoldsKeys = tm::ResourceSettings::HoldsKeys;
  const auto fitness = [](const tm::ResourceSettings& one) {
    return std::tuple(can_hold_keys(one), one.holds_keys == HoldsKeys::by_choice, one.holds_log,
                      one.driver.traits.has_server);
  };
  const auto best = std::ranges::max_element(settings.resources, {}, fitness);
  if (best != settings.resources.end() && can_hold_keys(*best) && best->holds_keys == HoldsKeys::no)
    best->holds_keys = HoldsKeys::by_default;
}

void choose_host(const Section& log, tm::Settings& settings) {
  if (log.has("directory"))
    log.fail("resource", "the log has both a directory and a resource", "keep one of the two");
  tm::ResourceSettings* const host = &named_resource(log, settings);
  const std::string& name = host->name;
  if (!host->driver.family)
    log.fail("resource", name + " has a foreign switch or no SQL, so it cannot hold the log",
             "name a resource that has a url");
  if (host->is_logical)
    log.fail("resource", name + " holds the log, so it commits last and has nothing to replay",
             "remove its 'protocol'");
  host->holds_log = true;
}

}  // namespace

base::Path default_config_path() {
  const char* const named = std::getenv("FLEXTX_CONFIG");
  return named != nullptr && *named != '\0' ? named : "flextx.toml";
}

tm::Settings load_config(const Source& source) {
  const toml::table document = parse_source(source);
  const Section top(source.file, document, "");
  top.allow({"name", "isolation", "log", "timeouts", "keys", "batches", "plans", "resources", "remote",
             "peers", "endpoints", "daemon"});

  tm::Settings settings;
  settings.name = top.text("name", "name = \"shop\"");
  top.require_name("name", settings.name);

  settings.is_serializable = top.has("isolation") && read_isolation(top);
  const Section log = top.section("log", "[log] with directory = \"flextx-log\"");
  log.allow({"directory", "resource"});
  if (!log.has("resource")) settings.log_directory = log.path("directory", "directory = \"flextx-log\"");

  if (top.has("timeouts")) read_timeouts(top.section("timeouts", "[timeouts]"), settings);
  if (top.has("batches")) read_batches(top.section("batches", "[batches]"), settings.batches);
  if (top.has("plans")) read_plans(top.section("plans", "[plans]"), settings);
  // A service may have nothing but peers or endpoints.
  if (top.has("resources") || (!top.has("peers") && !top.has("endpoints")))
    settings.resources =
        read_resources(top.section("resources", "[resources.orders] with url = \"postgresql://...\""));
  for (tm::ResourceSettings& resource : settings.resources)
    resource.is_serializable = settings.is_serializable;
  if (top.has("peers")) settings.peers = read_peers(top.section("peers", "[peers.stock]"), settings);
  if (top.has("endpoints"))
    settings.endpoints = read_endpoints(top.section("endpoints", "[endpoints.payments]"));
  if (top.has("remote")) read_remote(top.section("remote", "[remote]"), settings);
  if (top.has("daemon")) read_daemon(top.section("daemon", "[daemon]"), settings);
  settings.factories = registered_factories;
  settings.read_resource = read_stored_resource;
  if (log.has("resource")) choose_host(log, settings);
  if (top.has("keys")) read_keys(top.section("keys", "[keys]"), settings);
  choose_default_for_keys(settings);
  return settings;
}

}  // namespace flextx::api
