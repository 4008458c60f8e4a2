#include "tx_api/config/config.hpp"

#include <cstdlib>
#include <flextx/flextx.hpp>

#include "base/text.hpp"
#include "tx_api/config/section.hpp"
#include "tx_api/config/sections.hpp"
#include "tx_api/ots/access.hpp"

namespace flextx::api {
namespace {

constexpr FileKind configuration{
    "configuration", "create it, or correct the path (by default $FLEXTX_CONFIG, else ./flextx.toml)",
    std::size_t{256} * 1024};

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

void choose_host(const Section& log, tm::Settings& settings) {
  if (log.has("directory"))
    log.fail("resource", "the log has both a directory and a resource", "keep one of the two");
  const std::string name = log.text("resource", "resource = \"orders\"");
  const auto host = std::ranges::find(settings.resources, name, &tm::ResourceSettings::name);
  if (host == settings.resources.end()) {
    std::vector<std::string_view> known;
    known.reserve(settings.resources.size());
    for (const tm::ResourceSettings& resource : settings.resources) known.emplace_back(resource.name);
    log.fail("resource", "there is no resource '" + name + "'", base::suggest(name, known));
  }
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

tm::Settings load_config(const base::Path& file) {
  const toml::table document = parse_toml(file, configuration);
  const Section top(file, document, "");
  top.allow({"name", "log", "timeouts", "plans", "resources", "remote", "peers", "daemon"});

  tm::Settings settings;
  settings.name = top.text("name", "name = \"shop\"");
  top.require_name("name", settings.name);

  const Section log = top.section("log", "[log] with directory = \"flextx-log\"");
  log.allow({"directory", "resource"});
  if (!log.has("resource")) settings.log_directory = log.path("directory", "directory = \"flextx-log\"");

  if (top.has("timeouts")) read_timeouts(top.section("timeouts", "[timeouts]"), settings);
  if (top.has("plans")) read_plans(top.section("plans", "[plans]"), settings);
  // A service may have nothing but peers.
  if (top.has("resources") || !top.has("peers"))
    settings.resources =
        read_resources(top.section("resources", "[resources.orders] with url = \"postgresql://...\""));
  if (top.has("peers")) settings.peers = read_peers(top.section("peers", "[peers.stock]"), settings);
  if (top.has("remote")) settings.listener = read_listener(top.section("remote", "[remote]"));
  if (top.has("daemon")) settings.daemon_listener = read_listener(top.section("daemon", "[daemon]"));
  settings.factories = registered_factories;
  if (log.has("resource")) choose_host(log, settings);
  return settings;
}

}  // namespace flextx::api
