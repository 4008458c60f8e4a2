#pragma once

#include <map>
#include <set>
#include <string>
#include <unordered_set>
#include <vector>

#include "rm_adapters/sqlite/database.hpp"
#include "rm_adapters/sqlite/redo.hpp"
#include "rm_adapters/sqlite/table.hpp"

namespace flextx::rm::sqlite {

// Notes which rows a branch touches, and how each looked before. Their new contents are read at prepare, so
// whatever a failed statement or a savepoint has undone needs no tracking.
class Recorder {
 public:
  // The arguments of the pre-update hook.
  struct Change {
    int operation;
    std::string_view schema;
    const char* table;
    std::int64_t old_rowid;
    std::int64_t new_rowid;
  };

  explicit Recorder(const Database& database) : database_(database) {}

  void reset();
  void on_change(const Change& change) noexcept;
  // From the authorizer, which also sees the tables for which the pre-update hook stays silent.
  void on_write_planned(std::string_view schema, std::string_view table);
  void give_up(const std::string& reason);
  // The one change of schema that a replay can repeat.
  void on_step_table_created() { has_created_step_table_ = true; }

  // Throws Unreplayable.
  void fill(Redo& redo);

 private:
  struct Touched {
    const Table* table;
    RowStatement select;
    std::unordered_set<std::string> keys;
    std::vector<RowChange> rows;  // in the order of first touch
  };

  void check_schema_version();
  Touched& touched(const char* name);
  Row key(const Table& table, std::int64_t rowid, int (*value_at)(sqlite3*, int, sqlite3_value**)) const;
  TableChanges net_changes(Touched& touched) const;

  const Database& database_;

  // Good for as long as the schema stays the same.
  std::int64_t schema_version_ = -1;
  std::map<std::string, Table, std::less<>> tables_;
  std::set<std::string> known_storage_;
  bool has_sequences_ = false;

  bool schema_checked_ = false;
  std::map<std::string, Touched, std::less<>> touched_;
  std::set<std::string> planned_;
  bool has_created_step_table_ = false;
  std::string obstacle_;
};

}  // namespace flextx::rm::sqlite
