#include "tx_api/config/section.hpp"

#include <algorithm>
#include <cctype>
#include <charconv>
#include <cstdlib>
#include <flextx/flextx.hpp>
#include <sstream>
#include <stdexcept>
#include <utility>

#include "base/text.hpp"
#include "rm_adapters/common/url.hpp"

namespace flextx::api {
namespace {

bool is_in_credentials(std::string_view before, std::string_view after) {
  const std::size_t scheme_end = before.find("://");
  if (scheme_end == std::string_view::npos ||
      before.find_first_of("/@?", scheme_end + 3) != std::string_view::npos)
    return false;
  const std::size_t next = after.find_first_of("/@?");
  return next != std::string_view::npos && after[next] == '@';
}

// A value that is encoded already stays as it is.
std::string encode_credential(std::string_view value) {
  const auto is_hex = [&](std::size_t at) {
    return at < value.size() && std::isxdigit(static_cast<unsigned char>(value[at])) != 0;
  };
  std::string encoded;
  for (std::size_t at = 0; at < value.size(); ++at) {
    const bool starts_escape = value[at] == '%' && is_hex(at + 1) && is_hex(at + 2);
    encoded += starts_escape ? "%" : rm::percent_encode(value.substr(at, 1));
  }
  return encoded;
}

const char* value_of(const std::string& name) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_";
  if (name.empty() || name.find_first_not_of(allowed) != std::string::npos) {
    throw std::invalid_argument(
        "${ is not followed by a variable's name and }; write ${NAME}, or $${ for the two characters");
  }
  if (const char* const value = std::getenv(name.c_str())) return value;
  throw std::invalid_argument("the environment variable " + name +
                              " is not set; set it, or write the value in its place");
}

// Replaces each ${NAME} with its value in the environment, and $${ with ${. A value that stands as the user
// or the password of a URL is percent-encoded. Throws std::invalid_argument, with the cure.
std::string expand_variables(std::string_view text) {
  std::string expanded;
  while (!text.empty()) {
    if (text.starts_with("$${")) {
      expanded += "${";
      text.remove_prefix(3);
    } else if (text.starts_with("${")) {
      const std::size_t end = text.find('}');
      const char* const value =
          value_of(std::string(end == std::string_view::npos ? "" : text.substr(2, end - 2)));
      text.remove_prefix(end + 1);
      expanded += is_in_credentials(expanded, text) ? encode_credential(value) : value;
    } else {
      expanded += text.front();
      text.remove_prefix(1);
    }
  }
  return expanded;
}

using namespace std::chrono_literals;

// Text that was pasted from a web page or a word processor has faults that are hard to see.
std::string cure_for_line(const std::string& text, std::size_t number) {
  std::istringstream lines(text);
  std::string line;
  while (number > 0 && std::getline(lines, line)) --number;
  if (line.find("\u00A0") != std::string::npos) return "replace the line's no-break space with a plain one";
  if (line.starts_with("[step]")) return "write [[step]] above each step";
  if (line.starts_with("```")) return "remove the Markdown fence";
  return "correct the TOML, with text in straight double quotes";
}

std::string in_quotes(std::string_view text) { return "'" + std::string(text) + "'"; }

std::string hint(std::string_view name, std::span<const std::string_view> known) {
  return base::resembles(name, base::nearest(name, known)) ? base::suggest(name, known) + " If not, " : "";
}

base::Duration unit_named(std::string_view name) {
  for (const auto& [unit, length] : {std::pair<std::string_view, base::Duration>{"ms", 1ms},
                                     {"s", 1s},
                                     {"m", 1min},
                                     {"h", 1h},
                                     {"d", 24h}}) {
    if (unit == name) return length;
  }
  return {};
}

}  // namespace

toml::table parse_toml(const base::Path& file, const FileKind& kind) {
  const std::string text = read_text(file, kind);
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

std::size_t Section::line(std::string_view key) const {
  const auto found = table_.find(key);
  return std::max<std::size_t>((found != table_.end() ? found->first.source() : table_.source()).begin.line,
                               1);
}

void Section::fail(std::string_view key, const std::string& problem, std::string_view cure) const {
  throw ConfigError(file_.string() + ":" + std::to_string(line(key)) + ": " + problem +
                    (cure.empty() ? "" : "; ") + std::string(cure));
}

std::vector<std::string> Section::keys() const {
  std::vector<const toml::key*> found;
  for (const auto& [key, node] : table_) found.push_back(&key);
  std::ranges::sort(
      found, [](const toml::key* a, const toml::key* b) { return a->source().begin < b->source().begin; });
  std::vector<std::string> names;
  names.reserve(found.size());
  for (const toml::key* key : found) names.emplace_back(key->str());
  return names;
}

void Section::allow(std::initializer_list<std::string_view> known) const {
  for (const std::string& key : keys()) {
    if (std::ranges::count(known, key) > 0) continue;
    fail(key, "unknown key " + in_quotes(key) + (title_.empty() ? "" : " in [" + title_ + "]"),
         hint(key, known) + "remove it, or use one of: " + base::join(known));
  }
}

const toml::node& Section::require(std::string_view key, std::string_view example) const {
  if (const toml::node* node = table_.get(key)) return *node;
  fail(key, in_quotes(key) + " is missing" + (title_.empty() ? "" : " from [" + title_ + "]"),
       "add " + std::string(example));
}

Section Section::section(std::string_view key, std::string_view example) const {
  const toml::table* const table = require(key, example).as_table();
  if (table == nullptr) fail(key, in_quotes(key) + " must be a table", "write " + std::string(example));
  return {file_, *table, (title_.empty() ? "" : title_ + ".") + std::string(key)};
}

std::vector<Section> Section::sections(std::string_view key) const {
  std::vector<Section> found;
  if (!has(key)) return found;
  const toml::array* const list = node(key)->as_array();
  if (list == nullptr || (!list->empty() && !list->is_array_of_tables()))
    fail(key, in_quotes(key) + " must be a list of tables", "write [[" + std::string(key) + "]] above each");
  for (const toml::node& table : *list)
    found.emplace_back(file_, *table.as_table(), "[" + std::string(key) + "]");
  return found;
}

std::string Section::literal(std::string_view key, std::string_view example) const {
  const auto* const value = require(key, example).as_string();
  if (value == nullptr)
    fail(key, in_quotes(key) + " must be text in quotes", "write " + std::string(example));
  if (value->get().find('\0') != std::string::npos)
    fail(key, in_quotes(key) + " holds a NUL character", "remove it");
  return value->get();
}

std::string Section::text(std::string_view key, std::string_view example) const try {
  return expand_variables(literal(key, example));
} catch (const std::invalid_argument& error) {
  fail(key, error.what(), "");
}

std::size_t Section::choice(std::string_view key, const std::vector<std::string_view>& choices) const {
  const std::string value = literal(key, std::string(key) + " = \"" + std::string(choices.front()) + "\"");
  const auto found = std::ranges::find(choices, value);
  if (found == choices.end())
    fail(key, in_quotes(key) + " cannot be " + in_quotes(value),
         hint(value, choices) + "use one of: " + base::join(choices));
  return static_cast<std::size_t>(found - choices.begin());
}

bool Section::flag(std::string_view key) const {
  const auto value = require(key, std::string(key) + " = true").value_exact<bool>();
  if (!value) fail(key, in_quotes(key) + " must be true or false", "write it without quotes");
  return *value;
}

int Section::integer(std::string_view key) const {
  const auto value = require(key, std::string(key) + " = 3").value_exact<std::int64_t>();
  if (!value) fail(key, in_quotes(key) + " must be a whole number", "write it without quotes");
  if (!std::in_range<int>(*value)) fail(key, in_quotes(key) + " is out of range", "use a smaller number");
  return static_cast<int>(*value);
}

double Section::number(std::string_view key) const {
  const auto value = require(key, std::string(key) + " = 2").value<double>();
  if (!value) fail(key, in_quotes(key) + " must be a number", "write it without quotes");
  return *value;
}

base::Path Section::path(std::string_view key, std::string_view example) const {
  const std::string value = text(key, example);
  if (value.empty()) fail(key, in_quotes(key) + " is empty", "write " + std::string(example));
  if (value.starts_with("~/")) fail(key, "~ means nothing here", "write ${HOME} instead");
  return directory() / value;
}

base::Duration Section::duration(std::string_view key, base::Duration longest) const {
  const std::string value = text(key, std::string(key) + " = \"10s\"");
  base::Duration::rep count = -1;
  const char* const end = value.data() + value.size();
  const base::Duration unit = unit_named({std::from_chars(value.data(), end, count).ptr, end});
  if (count < 0 || unit.count() == 0) {
    fail(key, in_quotes(value) + " is not a duration",
         "write a whole number and ms, s, m, h or d, such as \"10s\"");
  }
  const std::string limit = longest > 24h ? std::to_string(longest / 24h) + "d" : "24h";
  if (count > longest / unit) fail(key, in_quotes(value) + " is too long", "the limit is \"" + limit + "\"");
  return count * unit;
}

void Section::require_name(std::string_view key, std::string_view name) const {
  if (!base::is_name(name)) {
    fail(key, in_quotes(name) + " cannot be used as a name", "use 1 to 64 ASCII letters, digits, _ and -");
  }
}

}  // namespace flextx::api
