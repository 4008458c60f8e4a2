#pragma once

#include <toml++/toml.h>

#include <functional>
#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

#include "base/clock.hpp"
#include "tx_api/config/text.hpp"

namespace flextx::api {

// Throws ConfigError. `file` is only for its message.
toml::table parse_toml(const std::string& text, const base::Path& file);

// A table of a configuration or a plan. Each reader checks its value, and throws ConfigError with the file,
// the line and the cure. `example` shows how to write a value that is missing.
class Section {
 public:
  Section(const base::Path& file, const toml::table& table, std::string title)
      : file_(file), table_(table), title_(std::move(title)) {}

  base::Path directory() const { return std::filesystem::absolute(file_).parent_path(); }
  bool has(std::string_view key) const { return table_.contains(key); }
  const toml::node* node(std::string_view key) const { return table_.get(key); }
  // Of the table itself if it has no such key.
  std::size_t line(std::string_view key) const;
  // In the order in which they are written.
  std::vector<std::string> keys() const;
  void allow(std::initializer_list<std::string_view> known) const;

  Section section(std::string_view key, std::string_view example) const;
  // Those written as [[key]], if any.
  std::vector<Section> sections(std::string_view key) const;
  std::string literal(std::string_view key, std::string_view example) const;
  // The index of the value among these.
  std::size_t choice(std::string_view key, const std::vector<std::string_view>& choices) const;
  bool flag(std::string_view key) const;
  int integer(std::string_view key) const;
  double number(std::string_view key) const;
  // With each ${VAR} replaced.
  std::string text(std::string_view key, std::string_view example) const;
  // The same for a list, or for one text.
  std::vector<std::string> texts(std::string_view key, std::string_view example) const;
  // Gives the text with nothing encoded, and reads any ${file:PATH} anew at each call, which throws
  // xa::Failure.
  std::function<std::string()> secret(std::string_view key, std::string_view example) const;
  // Relative to the file.
  base::Path path(std::string_view key, std::string_view example) const;
  base::Duration duration(std::string_view key, base::Duration longest = std::chrono::hours(24)) const;
  // Names go into XIDs and file names.
  void require_name(std::string_view key, std::string_view name) const;

  [[noreturn]] void fail(std::string_view key, const std::string& problem, std::string_view cure) const;

 private:
  const toml::node& require(std::string_view key, std::string_view example) const;

  const base::Path& file_;
  const toml::table& table_;
  std::string title_;
};

}  // namespace flextx::api
