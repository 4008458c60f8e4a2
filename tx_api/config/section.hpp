#pragma once

#include <toml++/toml.h>

#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

#include "base/clock.hpp"
#include "base/file_system.hpp"

namespace flextx::api {

// A table of the configuration. Each reader checks its value, and throws ConfigError with the file, the line
// and the cure. `example` shows how to write a value that is missing.
class Section {
 public:
  Section(const base::Path& file, const toml::table& table, std::string title)
      : file_(file), table_(table), title_(std::move(title)) {}

  base::Path directory() const { return std::filesystem::absolute(file_).parent_path(); }
  bool has(std::string_view key) const { return table_.contains(key); }
  // In the order in which they are written.
  std::vector<std::string> keys() const;
  void allow(std::initializer_list<std::string_view> known) const;

  Section section(std::string_view key, std::string_view example) const;
  // With each ${VAR} replaced.
  std::string text(std::string_view key, std::string_view example) const;
  // Relative to the file.
  base::Path path(std::string_view key, std::string_view example) const;
  base::Duration duration(std::string_view key) const;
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
