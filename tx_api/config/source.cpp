#include "tx_api/config/source.hpp"

#include <boost/algorithm/string/replace.hpp>
#include <flextx/errors.hpp>

#include "base/text.hpp"
#include "sql/sql_type.hpp"
#include "tx_api/config/sections.hpp"

namespace flextx {
namespace {

constexpr api::FileKind configuration_file{
    "configuration", "create it, or correct the path (by default $FLEXTX_CONFIG, else ./flextx.toml)",
    std::size_t{256} * 1024};
constexpr std::size_t deepest_key = 8;

[[noreturn]] void refuse_key(std::string_view key, const char* problem) {
  throw ConfigError("the key '" + base::printable(base::shorten(key, 100)) + "' " + problem);
}

std::string as_it_is(std::string_view key, const Value& value) {
  if (!std::holds_alternative<std::string>(value.variant()))
    refuse_key(key, "has a value of another kind; give it text, an integer, a bool or a List of texts");
  return boost::replace_all_copy(value.text(), "${", "$${");
}

void assign(toml::table& document, std::string_view key, const Value& value) {
  if (static_cast<std::size_t>(std::ranges::count(key, '.')) >= deepest_key)
    refuse_key(key, "has too many parts");
  toml::table* table = &document;
  std::string_view name = key;
  for (std::size_t dot = 0; (dot = name.find('.')) != std::string_view::npos; name.remove_prefix(dot + 1)) {
    table = table->emplace<toml::table>(name.substr(0, dot)).first->second.as_table();
    if (table == nullptr) refuse_key(key, "leads through a value that is not a table");
  }
  table->erase(name);  // and its line with it
  if (sql::type_of(value) == sql::SqlType::list) {
    toml::array texts;
    for (const Value& item : sql::items_of(value)) texts.push_back(as_it_is(key, item));
    table->insert(name, std::move(texts));
  } else if (sql::type_of(value) == sql::SqlType::boolean) {
    table->insert(name, value == 1);
  } else if (std::holds_alternative<std::int64_t>(value.variant())) {
    table->insert(name, value.integer());
  } else {
    table->insert(name, as_it_is(key, value));
  }
}

}  // namespace

toml::table api::parse_source(const Source& source) {
  toml::table document = parse_toml(source.text ? to_text(*source.text, source.file, configuration_file)
                                                : read_text(source.file, configuration_file),
                                    source.file);
  for (const auto& [key, value] : source.overrides) assign(document, key, value);
  return document;
}

Configuration::Configuration() : state_(std::make_shared<const State>(State{{"<configuration>", ""}})) {}

Configuration Configuration::from_file(const std::filesystem::path& file) {
  Configuration made;
  made.state_ = std::make_shared<const State>(State{{file}});
  return made;
}

Configuration Configuration::from_text(std::string toml, const std::filesystem::path& directory) {
  Configuration made;
  made.state_ = std::make_shared<const State>(State{{directory / made.state_->file, std::move(toml)}});
  return made;
}

Configuration& Configuration::set(std::string_view key, Value value) {
  auto changed = std::make_shared<State>(*state_);
  changed->overrides.emplace_back(key, std::move(value));
  state_ = std::move(changed);
  return *this;
}

}  // namespace flextx
