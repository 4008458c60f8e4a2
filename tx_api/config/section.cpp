#include "tx_api/config/section.hpp"

#include <algorithm>

#include <charconv>

#include <flextx/core.hpp>
#include <sstream>
#include <stdexcept>
#include <utility>

#include "base/text.hpp"
#include "tx_api/config/variables.hpp"
#include "xa/code.hpp"

namespace flextx::api {
namespace {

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

toml::table parse_toml(const std::string& text, const base::Path& file) {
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
  const auto found = table_.find(key);
  // What a program has set has no line.
  const bool has_line = found == table_.end() || found->first.source().begin.line > 0;
  throw ConfigError(file_.string() + (has_line ? ":" + std::to_string(line(key)) : "") + ": " + problem +
                    (cure.empty() ? "" : "; ") + std::string(cure));
}

std::vector<std::string> Section::keys() const {
  std::vector<const toml::key*> found;
  for (const auto& [key, node] : table_) found.push_back(&key);
  // Those that a program has set come last, by their names.
  std::ranges::stable_sort(found, {}, [](const toml::key* key) {
    const toml::source_position place = key->source().begin;
    return std::tuple(place.line == 0, place.line, place.column);
  });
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
  return expand_variables(literal(key, example), directory());
} catch (const std::invalid_argument& error) {
  fail(key, error.what(), "");
}

std::vector<std::string> Section::texts(std::string_view key, std::string_view example) const try {
  const toml::array* const list = require(key, example).as_array();
  if (list == nullptr) return {text(key, example)};
  std::vector<std::string> all;
  for (const toml::node& item : *list) {
    const auto* const value = item.as_string();
    if (value == nullptr || value->get().find('\0') != std::string::npos)
      fail(key, in_quotes(key) + " must be a list of texts in quotes", "write " + std::string(example));
    all.push_back(expand_variables(value->get(), directory()));
  }
  return all;
} catch (const std::invalid_argument& error) {
  fail(key, error.what(), "");
}

std::function<std::string()> Section::secret(std::string_view key, std::string_view example) const try {
  const std::string written = literal(key, example);
  const auto expand = [written, from = directory()] {
    return expand_variables(written, from, Credentials::as_they_are);
  };
  std::string now = expand();
  if (written.find("${file:") == std::string::npos) return [fixed = std::move(now)] { return fixed; };
  return [expand] {
    try {
      return expand();
    } catch (const std::invalid_argument& error) {
      throw xa::Failure(xa::Code::rm_failed, error.what());
    }
  };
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
