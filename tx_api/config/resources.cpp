#include <dlfcn.h>
#include <flextx/flextx.h>

#include <algorithm>
#include <map>

#include "rm_adapters/common/url.hpp"
#include "tx_api/config/sections.hpp"
#include "tx_api/drivers.hpp"

namespace flextx::api {
namespace {

constexpr std::string_view url_example = "url = \"postgresql://app@127.0.0.1/orders\"";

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

tm::ResourceSettings read_built_in(const Section& section, const std::string& name) {
  section.allow({"url", "protocol"});
  const std::string url = section.text("url", url_example);
  const auto driver = driver_for(name, url);
  if (!driver)
    section.fail("url", name + ": the URL is of no known kind",
                 "start it with postgresql://, mysql://, mariadb:// or sqlite:");
  try {
    driver->reserve(url, {});
    return {name, *driver, anchor_paths(url, section.directory()), "", is_logical(section, name, *driver)};
  } catch (const xa::Failure& failure) {
    section.fail("url", name + ": " + failure.what(), "");
  }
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
  std::map<base::Path, std::string> sqlite_files;
  for (const std::string& name : resources.keys()) {
    resources.require_name(name, name);
    const Section section = resources.section(name, "[resources.NAME] with " + std::string(url_example));
    const bool foreign = !section.has("url") && (section.has("library") || section.has("switch"));
    const auto& resource =
        all.emplace_back(foreign ? read_foreign(section, name) : read_built_in(section, name));
    if (foreign || resource.driver.entries != &flextx_sqlite_switch) continue;

    // Two branches on one file would wait for each other.
    std::error_code unresolved;
    const base::Path file =
        std::filesystem::weakly_canonical(rm::Url::parse_file(resource.open_info).path, unresolved);
    if (const auto [other, is_new] = sqlite_files.emplace(file, name); !is_new && !unresolved) {
      section.fail("url", name + ": " + other->second + " has the same SQLite file", "keep one of the two");
    }
  }
  if (all.empty())
    resources.fail("", "there is no resource", "add [resources.orders] with " + std::string(url_example));
  return all;
}

}  // namespace flextx::api
