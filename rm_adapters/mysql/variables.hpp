#pragma once

#include <map>
#include <string>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/mysql/checks.hpp"

namespace flextx::rm::mysql {

inline constexpr std::string_view no_select_limit = "18446744073709551615";

// From the names of a server's variables to their values. Which ones it has depends on its make and version.
class Variables {
 public:
  explicit Variables(Connection& connection) {
    const std::string limit = connection.query("SELECT @@sql_select_limit LIMIT 1").value();
    connection.query("SET sql_select_limit = " + std::string(no_select_limit));
    for (const char* const list : {"SHOW VARIABLES", "SHOW GLOBAL STATUS LIKE 'Rpl_semi_sync_%'"}) {
      for (const auto& row : connection.query(list).rows) values_[row.at(0)] = row.at(1);
    }
    values_["sql_select_limit"] = limit;
  }

  // Throws if the server has no such variable.
  const std::string& at(const std::string& name) const {
    if (!has(name)) throw unexpected_reply("", "the value of " + name);
    return values_.at(name);
  }
  bool has(const std::string& name) const { return values_.contains(name); }
  bool is_on(const std::string& name) const { return has(name) && !is_off(at(name)); }
  // Of a variable that has been renamed.
  const char* spelling(const char* newer, const char* older) const { return has(newer) ? newer : older; }

 private:
  std::map<std::string, std::string> values_;
};

}  // namespace flextx::rm::mysql
