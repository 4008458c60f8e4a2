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

// Text keeps the database's own encoding, since not all that UTF-16 can hold survives a trip through UTF-8.
Value stored_value(sqlite3_value* value);

// A statement that takes and gives values as stored_value() does.
class RowStatement {
 public:
  RowStatement(const Database& database, std::string_view sql, std::string_view byte_order_mark)
      : statement_(database.handle(), sql), byte_order_mark_(byte_order_mark) {}

  // For a statement that gives one row at most.
  std::optional<Row> run(const Row& values);

 private:
  void bind(int index, const Value& value);

  Statement statement_;
  std::string_view byte_order_mark_;  // empty for UTF-8
};

// A table of the main database, as rows that can be read and written by key. The key is the rowid if there is
// one, else the primary key. A row is its rowid, if any, and its columns except the generated ones.
class Table {
 public:
  struct KeyColumn {
    int position;  // among the pre-update hook's values
    bool real;     // whether its affinity is REAL
  };

  // Throws Unreplayable if there is no such table, or its rows cannot be addressed.
  Table(const Database& database, std::string name);

  const std::string& name() const { return name_; }
  const std::string& definition() const { return definition_; }
  // Empty if the key is the rowid.
  const std::vector<KeyColumn>& key_columns() const { return key_columns_; }

  // The first two take a key, and the third a row.
  RowStatement select(const Database& database) const;
  RowStatement remove(const Database& database) const;
  RowStatement insert(const Database& database) const;

  // Throws Unreplayable if a connection without the application's functions and collations cannot write it.
  void require_self_contained(const Database& database) const;

 private:
  std::string name_;
  std::string definition_;
  std::string_view byte_order_mark_;
  std::vector<KeyColumn> key_columns_;
  std::vector<std::string> columns_;
  std::string by_key_;  // the FROM and WHERE clauses
};

// Throws Unreplayable if `name` is a virtual table that may keep its data outside the database.
void require_known_storage(const Database& database, const std::string& name);

}  // namespace flextx::rm::sqlite
