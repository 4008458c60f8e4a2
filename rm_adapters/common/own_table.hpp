#pragma once

#include <span>
#include <string>
#include <string_view>

#include "xa/placeholders.hpp"

namespace flextx::rm {

class Session;

// One of the flextx_* tables, as one connection finds it, and the pieces of SQL that all of them need. Its
// primary key is `id`. Methods throw xa::Failure.
class OwnTable {
 public:
  using Family = xa::Dialect::Family;

  // In `columns`, BYTES stands for the engine's type.
  OwnTable(Session& database, Family family, const char* name, const char* columns)
      : database_(database), family_(family), bare_name_(name), columns_(columns) {}

  std::string definition() const { return definition_as(bare_name_); }
  // In full, whatever the session has been set to.
  const std::string& name();

  // These two are for outside a branch.
  bool exists();
  void require();

  // As literals. A key is made by flextx, of names and numbers.
  static std::string key(std::string_view text);
  std::string bytes(std::string_view content) const;
  // A column of bytes, in the form that from_hex() takes.
  std::string as_hex(const std::string& column) const;
  static std::string from_hex(const std::string& hex);
  static std::string has_prefix(const std::string& prefix);
  std::string deletion(std::span<const std::string> keys);

 private:
  std::string definition_as(const std::string& table) const;

  Session& database_;
  const Family family_;
  const std::string bare_name_;
  const std::string columns_;
  std::string name_;
};

}  // namespace flextx::rm
