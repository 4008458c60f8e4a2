#pragma once

#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "rm_adapters/sqlite/database.hpp"

namespace flextx::rm::sqlite {

// Work that a redo record could not bring back. The message says why.
class Unreplayable : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// A table of the main database, as rows that can be read and written by key. The key is the rowid if there is
// one, else the primary key. A row is its rowid, if any, and its columns except the generated ones.
class Table {
 public:
  // Throws Unreplayable if there is no such table, or its rows cannot be addressed.
  Table(const Database& database, std::string name);

  const std::string& name() const { return name_; }
  const std::string& definition() const { return definition_; }
  // Where the pre-update hook has the key's values. Empty if the key is the rowid.
  const std::vector<int>& key_positions() const { return key_positions_; }

  std::string select_sql() const;
  std::string delete_sql() const;
  std::string insert_sql() const;

  // Throws Unreplayable if a connection without the application's functions and collations cannot write it.
  void require_self_contained(const Database& database) const;

 private:
  std::string name_;
  std::string definition_;
  std::vector<int> key_positions_;
  std::vector<std::string> columns_;
  std::string key_condition_;
};

// Throws Unreplayable if `name` is a virtual table that may keep its data outside the database.
void require_known_storage(const Database& database, const std::string& name);

}  // namespace flextx::rm::sqlite
