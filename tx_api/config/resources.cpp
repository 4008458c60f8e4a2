#include <dlfcn.h>

#include <algorithm>
#include <flextx/errors.hpp>
#include <sstream>

#include "rm_adapters/common/url.hpp"
#include "tm/log/archive.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/config/sections.hpp"
#include "tx_api/config/urls.hpp"
#include "tx_api/drivers.hpp"

namespace flextx::api {
namespace {

constexpr std::string_view url_example = "url = \"postgresql://app@127.0.0.1/orders\"";

constexpr std::string_view pool_example = "pool = { max = 20, wait = \"5s\", idle = \"5m\" }";

// Resolves the relative paths in a URL against the configuration's directory, not the working directory.
std::string anchor_paths(std::string url, const base::Path& directory) {
  const std::string prefix = rm::percent_encode((directory / "").string());
  const auto anchor = [&](std::size_t at) {
    const std::string_view path = std::string_view(url).substr(at);
    const bool absolute = path.starts_with('/') || path.starts_with("%2F") || path.starts_with("%2f");
    const std::string_view value = path.substr(0, path.find('&'));
    const bool is_keyword =
        value == "system" && std::string_view(url).substr(0, at).ends_with("sslrootcert=");
    if (!absolute && !value.empty() && !is_keyword) url.insert(at, prefix);
  };
  if (url.starts_with("sqlite:")) {
    const rm::Url parts = rm::Url::parse_file(url);
    if (parts.path.starts_with("~/")) rm::bad_url("~ means nothing here; write ${HOME} instead");
    const std::size_t options = std::min(url.find('?'), url.size());
    return "sqlite:" + rm::percent_encode((directory / parts.path).string()) + url.substr(options);
  }
  for (const std::string option : {"sslcert=", "sslkey=", "sslrootcert=", "sslcrl=", "passfile=", "socket=",
                                   "ssl-ca=", "ssl-cert=", "ssl-key="}) {
    const std::size_t at = std::min(url.find("?" + option), url.find("&" + option));
    if (at != std::string::npos) anchor(at + 1 + option.size());
  }
  return url;
}

bool is_logical(const Section& section, const std::string& name, const xa::Driver& driver) {
  if (!section.has("protocol")) return false;
  const std::string protocol = section.text("protocol", "protocol = \"logical-log\"");
  if (protocol == "two-phase") return false;
  if (protocol != "logical-log")
    section.fail("protocol", name + ": there is no protocol '" + protocol + "'",
                 R"(use "two-phase" or "logical-log")");
  if (!driver.family) section.fail("protocol", name + ": it takes no SQL to log", "remove the key");
  if (driver.family == sql::Dialect::Family::sqlite)
    section.fail("protocol", name + ": SQLite has a redo record of its own, and needs no logical log",
                 "remove the key");
  return true;
}

tm::PoolSettings read_pool(const Section& pool) {
  using namespace std::chrono_literals;
  pool.allow({"max", "wait", "idle", "reset"});
  const int most = pool.has("max") ? pool.integer("max") : 0;
  if (pool.has("max") && (most < 1 || most > 10'000))
    pool.fail("max", "'max' is out of range", "use 1 to 10000");
  return {static_cast<std::size_t>(most), pool.has("wait") ? pool.duration("wait") : 30s,
          pool.has("idle") ? pool.duration("idle") : 10min};
}

// A program that sets neither key may rely on a session that lasts, as release 1.0 has it.
xa::Reset read_reset(const Section& section) {
  if (section.has("pooler")) return xa::Reset::never;
  if (!section.has("pool")) return section.has("on_connect") ? xa::Reset::after_change : xa::Reset::never;
  const Section pool = section.section("pool", pool_example);
  return pool.has("reset") ? static_cast<xa::Reset>(pool.choice("reset", {"never", "after-change", "always"}))
                           : xa::Reset::after_change;
}

std::string read_direct_url(const Section& section, const tm::ResourceSettings& resource) try {
  const std::string url =
      to_adapter_url(section.text("direct_url", "direct_url = \"postgresql://app@db:5432/orders\""));
  const auto driver = driver_for(resource.name, url);
  if (!driver || driver->family != resource.driver.family)
    section.fail("direct_url", resource.name + ": its direct_url is not PostgreSQL's",
                 "start it with postgresql://");
  driver->reserve(url, {});
  return anchor_paths(url, section.directory());
} catch (const xa::Failure& failure) {
  section.fail("direct_url", resource.name + ": " + failure.what(), "");
}

void read_pooler(const Section& section, tm::ResourceSettings& resource) {
  const std::string& name = resource.name;
  if (!section.has("pooler")) {
    if (section.has("direct_url"))
      section.fail("direct_url", name + ": it has a direct_url, but no pooler to go past",
                   "add pooler = \"transaction\", or remove the key");
    return;
  }
  if (section.text("pooler", "pooler = \"transaction\"") != "transaction")
    section.fail("pooler", name + ": only a pooler in transaction mode is declared",
                 "write pooler = \"transaction\", or remove the key for one in session mode");
  if (resource.driver.family != sql::Dialect::Family::postgres)
    section.fail("pooler", name + ": only PostgreSQL can work behind a pooler in transaction mode",
                 "connect directly, and remove the key");
  if (section.has("on_connect"))
    section.fail("on_connect", name + ": behind a pooler, on_connect would change other clients' sessions",
                 "remove the key, and give the role its settings with ALTER ROLE ... SET");
  if (section.has("pool")) {
    const Section pool = section.section("pool", pool_example);
    if (pool.has("reset") && pool.choice("reset", {"never", "after-change", "always"}) != 0)
      pool.fail("reset", name + ": behind a pooler, a reset would change other clients' sessions",
                "remove 'reset'");
  }
  resource.shares_sessions = true;
  if (section.has("direct_url")) resource.direct_info = read_direct_url(section, resource);
}

// Makes the driver give them to each connection, whoever asks for one.
void add_session_settings(const Section& section, tm::ResourceSettings& resource) {
  std::function<std::string()> password;
  if (section.has("password")) {
    if (!resource.driver.traits.has_server)
      section.fail("password", resource.name + ": it takes no password", "remove the key");
    if (has_password(resource.open_info))
      section.fail("password", resource.name + ": its URL has a password too", "keep one of the two");
    if (has_password(resource.direct_info))
      section.fail("password", resource.name + ": its direct_url has a password too", "keep one of the two");
    password = section.secret("password", "password = \"${file:/run/secrets/orders}\"");
  }
  std::vector<std::string> on_connect;
  if (section.has("on_connect"))
    on_connect = section.texts("on_connect", "on_connect = [\"SET time_zone = '+00:00'\"]");
  const auto complete = [password, on_connect, reset = read_reset(section)](xa::Limits limits) {
    limits.password = password;
    if (limits.serves_log) return limits;
    limits.on_connect = on_connect;
    limits.reset = reset;
    return limits;
  };
  xa::Driver& driver = resource.driver;
  driver.reserve = [complete, reserve = driver.reserve](const std::string& url, const xa::Limits& limits) {
    return reserve(url, complete(limits));
  };
  driver.adopt = [complete, adopt = driver.adopt](const std::string& url, const xa::Limits& limits,
                                                  void* handle, const std::string& identity) {
    return adopt(url, complete(limits), handle, identity);
  };
}

tm::ResourceSettings read_built_in(const Section& section, const std::string& name) try {
  section.allow(
      {"url", "password", "protocol", "pool", "on_connect", "guard_commit", "pooler", "direct_url"});
  const std::string url = to_adapter_url(section.text("url", url_example));
  const auto driver = driver_for(name, url);
  if (!driver)
    section.fail("url", name + ": the URL is of no known kind",
                 "start it with postgresql://, mysql://, mariadb:// or sqlite:");
  driver->reserve(url, {});
  tm::ResourceSettings resource{name, *driver, anchor_paths(url, section.directory()), "",
                                is_logical(section, name, *driver)};
  // A logical branch gives out no handle.
  resource.guards_commit =
      section.has("guard_commit") && section.flag("guard_commit") && !resource.is_logical;
  if (section.has("pool")) resource.pool = read_pool(section.section("pool", pool_example));
  read_pooler(section, resource);
  add_session_settings(section, resource);
  return resource;
} catch (const xa::Failure& failure) {
  section.fail("url", name + ": " + failure.what(), "");
}

// Empty for any other kind of resource.
base::Path sqlite_file(const tm::ResourceSettings& resource) {
  if (resource.driver.family != sql::Dialect::Family::sqlite) return {};
  std::error_code unresolved;
  return std::filesystem::weakly_canonical(rm::Url::parse_file(resource.open_info).path, unresolved);
}

std::string read_info(const Section& section, std::string_view key) {
  if (!section.has(key)) return "";
  std::string info = section.text(key, std::string(key) + " = \"...\"");
  if (info.size() >= MAXINFOSIZE)
    section.fail(key, "'" + std::string(key) + "' is too long for XA", "keep it under 256 bytes");
  return info;
}

bool looks_like_switch(const xa_switch_t& found) {
  const bool plausible = (found.flags & ~0xFFFFL) == 0 && (found.version & ~0xFFL) == 0;
  return plausible && found.xa_open_entry != nullptr && found.xa_close_entry != nullptr &&
         (found.xa_start_entry != nullptr || (found.flags & TMREGISTER) != 0) &&
         found.xa_end_entry != nullptr && found.xa_rollback_entry != nullptr &&
         found.xa_prepare_entry != nullptr && found.xa_commit_entry != nullptr &&
         found.xa_recover_entry != nullptr && found.xa_forget_entry != nullptr &&
         (found.xa_complete_entry != nullptr || (found.flags & TMUSEASYNC) == 0);
}

tm::ResourceSettings read_foreign(const Section& section, const std::string& name) {
  section.allow({"library", "switch", "open", "close"});
  constexpr std::string_view library_example = "library = \"libdb-5.3.so\"";
  const std::string written = section.text("library", library_example);
  const base::Path beside = section.path("library", library_example);
  const std::string symbol = section.text("switch", "switch = \"db_xa_switch\"");

  // A bare name that is not beside the configuration is left to the dynamic linker. The library is never
  // unloaded, since threads may keep it open after this manager has gone.
  std::error_code ignored;
  const bool is_path = written.find('/') != std::string::npos || std::filesystem::exists(beside, ignored);
  void* const library = dlopen(is_path ? beside.c_str() : written.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr)
    section.fail("library", name + ": " + dlerror(), "install the library, or give its path");
  const auto* const entries = static_cast<const xa_switch_t*>(dlsym(library, symbol.c_str()));
  if (entries == nullptr)
    section.fail("switch", name + ": " + written + " exports no '" + symbol + "'",
                 "give the name of its xa_switch_t");
  if (!looks_like_switch(*entries)) {
    section.fail("switch", name + ": '" + symbol + "' is not an XA switch, or lacks an entry point",
                 "give the name of the library's xa_switch_t");
  }
  return {name, {entries}, read_info(section, "open"), read_info(section, "close")};
}

}  // namespace

std::vector<tm::ResourceSettings> read_resources(const Section& resources) {
  std::vector<tm::ResourceSettings> all;

  for (const std::string& name : resources.keys()) {
    resources.require_name(name, name);
    const Section section = resources.section(name, "[resources.NAME] with " + std::string(url_example));
    const bool foreign = !section.has("url") && (section.has("library") || section.has("switch"));
    tm::ResourceSettings resource = foreign ? read_foreign(section, name) : read_built_in(section, name);
    for (const tm::ResourceSettings& other : all) {
      if (share_a_file(resource, other))
        section.fail("url", name + ": " + other.name + " has the same SQLite file", "keep one of the two");
    }
    all.push_back(std::move(resource));
  }
  if (all.empty())
    resources.fail("", "there is no resource", "add [resources.orders] with " + std::string(url_example));
  return all;
}

bool share_a_file(const tm::ResourceSettings& a, const tm::ResourceSettings& b) {
  const base::Path file = sqlite_file(a);
  return !file.empty() && file == sqlite_file(b);
}

std::string to_stored_resource(const std::string& name, const Source& definition) {
  const toml::table document = parse_source(definition);
  const Section section(definition.file, document, "");
  read_built_in(section, name);  // here its errors have their lines
  return tm::codec::Writer()(section.directory().string(), (std::ostringstream() << document).str()).take();
}

tm::ResourceSettings read_stored_resource(const std::string& name, std::string_view stored) {
  std::string directory;
  std::string text;
  tm::codec::Reader{stored}(directory, text);
  const base::Path file = base::Path(directory) / ("<definition of " + name + ">");
  const toml::table document = parse_toml(text, file);
  tm::ResourceSettings resource = read_built_in({file, document, ""}, name);
  resource.definition = stored;
  return resource;
}

}  // namespace flextx::api
