#include "tx_api/config/config.hpp"

#include <cstdlib>
#include <flextx/flextx.hpp>
#include <sstream>

#include "tx_api/config/resources.hpp"
#include "tx_api/config/section.hpp"
#include "tx_api/config/text.hpp"

namespace flextx::api {
namespace {

// Text that was pasted from a web page or a word processor has faults that are hard to see.
std::string cure_for_line(const std::string& text, std::size_t number) {
  std::istringstream lines(text);
  std::string line;
  while (number > 0 && std::getline(lines, line)) --number;
  if (line.find("\u00A0") != std::string::npos) return "replace the line's no-break space with a plain one";
  if (line.starts_with("```")) return "remove the Markdown fence";
  return "correct the TOML, with text in straight double quotes";
}

toml::table parse(const base::Path& file) {
  const std::string text = read_text(file);
  try {
    return toml::parse(text);
  } catch (const toml::parse_error& error) {
    // The parser's own words quote the text at which it stopped, and that may be a password.
    const std::string_view description = error.description();
    const std::string_view problem =
        description.substr(0, std::min(description.find(", saw"), description.find(" but saw")));
    const std::size_t line = error.source().begin.line;
    throw ConfigError(file.string() + ":" + std::to_string(line) + ": " + std::string(problem) + "; " +
                      cure_for_line(text, line));
  }
}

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

}  // namespace

base::Path default_config_path() {
  const char* const named = std::getenv("FLEXTX_CONFIG");
  return named != nullptr && *named != '\0' ? named : "flextx.toml";
}

tm::Settings load_config(const base::Path& file) {
  const toml::table document = parse(file);
  const Section top(file, document, "");
  top.allow({"name", "log", "timeouts", "resources"});

  tm::Settings settings;
  settings.name = top.text("name", "name = \"shop\"");
  top.require_name("name", settings.name);

  const Section log = top.section("log", "[log] with directory = \"flextx-log\"");
  log.allow({"directory"});
  settings.log_directory = log.path("directory", "directory = \"flextx-log\"");

  if (top.has("timeouts")) read_timeouts(top.section("timeouts", "[timeouts]"), settings);
  settings.resources =
      read_resources(top.section("resources", "[resources.orders] with url = \"postgresql://...\""));
  return settings;
}

}  // namespace flextx::api
