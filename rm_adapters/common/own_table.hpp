#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "xa/code.hpp"
#include "xa/tables.hpp"

namespace flextx::rm {

class OwnTable;
class SqlSession;
struct Reply;

// Throws unless the reply is a single value.
const std::string& only_value(const Reply& reply);

// What differs between engines in the statements on flextx's tables. Each adapter supplies its own.
class TableSql {
 public:
  virtual ~TableSql() = default;

  // A column of bytes as hexadecimal digits.
  virtual std::string as_hex(const std::string& column) const { return "HEX(" + column + ")"; }
  // Makes a statement independent of any role that the application has switched to.
  virtual std::string with_own_rights(const std::string& sql) const { return sql; }
  // Throws unless the table can roll back.
  virtual void require_transactional(OwnTable& /*table*/) const {}
  // False, with nothing done, unless a branch is open and the engine lets it create flextx_steps.
  virtual bool require_step_table_in_branch(SqlSession& /*database*/) const { return false; }
  // `into` is the rest of an INSERT, which is to do nothing if the key is there.
  virtual std::string insertion_unless_present(const std::string& into) const {
    return "INSERT" + into + " ON CONFLICT DO NOTHING";
  }
  virtual std::string deletion(const std::string& table, const std::vector<std::string>& key_literals) const;
  // Runs a deletion outside a branch, so that it gets in the way of no transaction that adds other rows.
  virtual void run_deletion(SqlSession& database, const std::string& deletion) const = 0;

  // Whether another transaction was in the way of a statement.
  virtual bool is_conflict(const xa::DatabaseError& error) const;

  const char* key_type = "TEXT";
  const char* bytes_type = "BLOB";
  const char* table_options = "";
  const char* body_column = "body";
  const char* bytes_quote = "X'";  // before the digits of a literal
  const char* share_lock = "";     // after a query whose rows must stay as they are
  // What follows FROM in a query for a table's name. Null if SqlSession::locate() asks the catalog itself.
  const char* catalog = nullptr;
  bool counts_by_returning = false;  // since with_own_rights() hides the count of rows
  bool binds_ahead = true;           // SqlSession::send_ahead() takes parameters
};

// One of the flextx_* tables, as one connection finds it, and the pieces of SQL that all of them need. Its
// primary key is `id`. Methods throw xa::Failure.
class OwnTable {
 public:
  // In `columns`, BYTES stands for the engine's type.
  OwnTable(SqlSession& database, const char* name, std::string columns);

  const std::string& bare_name() const { return bare_name_; }
  std::string definition() const { return definition_as(bare_name_); }
  // In full, whatever the session has been set to.
  const std::string& name();
  // Whether name() can answer without a query.
  bool is_located() const { return engine_.catalog != nullptr || !name_.empty(); }

  // exists() and require() are for outside a branch. A table that is there and cannot be read is an error.
  bool exists();
  void require();

  // On any connection, whatever role the application has given it. The reply's count may not be the
  // statement's.
  Reply ask(const std::string& sql);

  // As literals. A key is made by flextx, of names and numbers.
  static std::string key(std::string_view text);
  std::string bytes(std::string_view content) const;
  // A column of bytes, in the form that from_hex() takes.
  std::string as_hex(const std::string& column) const { return engine_.as_hex(column); }
  static std::string from_hex(const std::string& hex);
  static std::string has_prefix(const std::string& prefix);
  // Ends each query, or MySQL's sql_select_limit would cut it short.
  static constexpr const char* all_rows = " LIMIT 9223372036854775807";
  std::string deletion(std::span<const std::string> keys);

 private:
  std::string definition_as(const std::string& table) const;
  bool is_in_catalog();
  void create();

  SqlSession& database_;
  const TableSql& engine_;
  const std::string bare_name_;
  const std::string columns_;
  std::string name_;
};

// A serializable branch writes a row here as it votes. Those rows mean nothing.
inline OwnTable vote_table(SqlSession& database) { return {database, "flextx_votes", "looks INTEGER"}; }

// Markers in SQL, for all three engines.
class StepTable : public xa::Markers {
 public:
  explicit StepTable(SqlSession& database);

  std::string definition() const { return table_.definition(); }

  void require_table() override {
    if (!engine_.require_step_table_in_branch(database_)) table_.require();
  }
  std::vector<std::string> list(const std::string& prefix) override;
  void erase(std::span<const std::string> keys) override {
    engine_.run_deletion(database_, table_.deletion(keys));
  }
  void expect(const std::string& key, std::string_view results) override;
  bool add(const std::string& key, std::string_view results) override;
  std::string confirm(const std::string& key) override;
  std::function<void()> logical_prepare(const std::string& key) override;

 private:
  std::string insertion(const std::string& key, const std::string& results);

  SqlSession& database_;
  const TableSql& engine_;
  OwnTable table_;
  std::string expected_results_;
};

}  // namespace flextx::rm
