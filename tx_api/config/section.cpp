#include "tx_api/config/section.hpp"

#include <xa.h>

#include <algorithm>
#include <charconv>
#include <flextx/flextx.hpp>

#include "tx_api/config/variables.hpp"

namespace flextx::api {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration longest_duration = 24h;

std::string in_quotes(std::string_view text) { return "'" + std::string(text) + "'"; }

base::Duration unit_named(std::string_view name) {
  for (const auto& [unit, length] :
       {std::pair<std::string_view, base::Duration>{"ms", 1ms}, {"s", 1s}, {"m", 1min}, {"h", 1h}}) {
    if (unit == name) return length;
  }
  return {};
}

}  // namespace

void Section::fail(std::string_view key, const std::string& problem, std::string_view cure) const {
  const auto found = table_.find(key);
  const auto line = std::max<toml::source_index>(
      (found != table_.end() ? found->first.source() : table_.source()).begin.line, 1);
  throw ConfigError(file_.string() + ":" + std::to_string(line) + ": " + problem +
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
  std::string choices;
  for (const std::string_view key : known) choices.append(choices.empty() ? "" : ", ").append(key);
  for (const std::string& key : keys()) {
    if (std::ranges::count(known, key) > 0) continue;
    fail(key, "unknown key " + in_quotes(key) + (title_.empty() ? "" : " in [" + title_ + "]"),
         "remove it, or use one of: " + choices);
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

std::string Section::text(std::string_view key, std::string_view example) const {
  const auto* const value = require(key, example).as_string();
  if (value == nullptr)
    fail(key, in_quotes(key) + " must be text in quotes", "write " + std::string(example));
  if (value->get().find('\0') != std::string::npos)
    fail(key, in_quotes(key) + " holds a NUL character", "remove it");
  try {
    return expand_variables(value->get());
  } catch (const std::invalid_argument& error) {
    fail(key, error.what(), "");
  }
}

base::Path Section::path(std::string_view key, std::string_view example) const {
  const std::string value = text(key, example);
  if (value.empty()) fail(key, in_quotes(key) + " is empty", "write " + std::string(example));
  if (value.starts_with("~/")) fail(key, "~ means nothing here", "write ${HOME} instead");
  return directory() / value;
}

base::Duration Section::duration(std::string_view key) const {
  const std::string value = text(key, std::string(key) + " = \"10s\"");
  base::Duration::rep count = -1;
  const char* const end = value.data() + value.size();
  const base::Duration unit = unit_named({std::from_chars(value.data(), end, count).ptr, end});
  if (count < 0 || unit.count() == 0) {
    fail(key, in_quotes(value) + " is not a duration",
         "write a whole number and ms, s, m or h, such as \"10s\"");
  }
  if (count > longest_duration / unit) fail(key, in_quotes(value) + " is too long", "the limit is \"24h\"");
  return count * unit;
}

void Section::require_name(std::string_view key, std::string_view name) const {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-";
  if (name.empty() || name.size() > MAXBQUALSIZE ||
      name.find_first_not_of(allowed) != std::string_view::npos) {
    fail(key, in_quotes(name) + " cannot be used as a name", "use 1 to 64 ASCII letters, digits, _ and -");
  }
}

}  // namespace flextx::api
