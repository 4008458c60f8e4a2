#pragma once

#include <sqlite3.h>

#include <flextx/value.hpp>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "base/clock.hpp"
#include "xa/code.hpp"

namespace flextx::rm::sqlite {

// What SQLite reported. As an XA result it is XAER_RMERR.
class SqlError : public xa::Failure {
 public:
  explicit SqlError(sqlite3* database);
  int primary_code() const { return primary_code_; }

 private:
  int primary_code_;
};

class Statement {
 public:
  Statement(sqlite3* database, std::string_view sql);

  sqlite3_stmt* handle() const { return handle_.get(); }
  // What follows the first statement in the text.
  std::string_view rest() const { return rest_; }

  // The value must outlive the run.
  void bind(int index, const Value& value);
  // False when there are no more rows.
  bool step();
  Row row() const;

  // Runs the statement to its end with these values, and gives its first row.
  std::optional<Row> run(const Row& values = {});

 private:
  struct Finalize {
    void operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }
  };

  sqlite3* database_;
  std::unique_ptr<sqlite3_stmt, Finalize> handle_;
  std::string_view rest_;
};

// A connection that syncs its commits fully.
class Database {
 public:
  Database(const std::string& path, base::Duration lock_wait);
  // The application's own connection, as it is. It stays open afterwards.
  explicit Database(sqlite3* borrowed) : handle_(borrowed), is_borrowed_(true) {}
  ~Database();
  Database(const Database&) = delete;
  Database& operator=(const Database&) = delete;

  sqlite3* handle() const { return handle_; }
  bool is_borrowed() const { return is_borrowed_; }
  bool in_transaction() const { return sqlite3_get_autocommit(handle_) == 0; }

  void execute(const std::string& sql) const;
  std::optional<Row> first_row(std::string_view sql, const Row& values = {}) const;
  std::vector<Row> rows(std::string_view sql, const Row& values = {}) const;
  bool has_table(const char* name) const;

 private:
  void close();

  sqlite3* handle_ = nullptr;
  bool is_borrowed_ = false;
};

// "name", safe to put in a statement.
std::string quote(std::string_view name);

// Runs one statement with its :name parameters bound. With a handler, the rows go there and not into the
// result.
Result execute(sqlite3* database, std::string_view sql, const Parameters& parameters,
               const RowHandler* on_row = nullptr);

// sqlite:path?journal_mode=wal&foreign_keys=on
struct Address {
  explicit Address(const std::string& url);

  void apply_options(const Database& database, base::Duration lock_wait) const;

  std::string path;
  std::string foreign_keys;
  std::string journal_mode;
};

}  // namespace flextx::rm::sqlite
