// The SQLite adapter without a coordinator, so that a test can stop between any two XA calls.
#pragma once

#include <sqlite3.h>

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "tests/support/database.hpp"
#include "xa/extension.hpp"

namespace flextx::test {

inline const std::vector<std::string> journal_modes{"wal", "delete"};

inline xa::Xid xid_named(std::string_view name) { return {1, name, "sqlite"}; }

// One open connection of the switch, with foreign keys on. Calls are about the branch last started, or else
// the one named "first".
class Driver {
 public:
  explicit Driver(const Database& database, base::Duration lock_wait = 30s);

  // Throws if xa_start fails.
  void start(std::string_view name = "first");
  // These two end the branch first, and give the second call's result.
  int prepare();
  int commit_one_phase();
  int commit();
  // For a branch that is active, prepared or in doubt.
  int rollback();
  int forget();
  std::vector<xa::Xid> recover() const;

  std::string error() const { return connection_.extension->error(); }
  sqlite3* handle() const { return static_cast<sqlite3*>(connection_.extension->native()); }
  Client client() const { return {Engine::sqlite, handle()}; }
  Rows query(const std::string& sql) const { return client().query(sql); }
  // SQLite's extended result code.
  int status_of(const std::string& sql) const;

 private:
  int call(int (*entry)(XID*, int, long), long flags);
  void end(long flags);

  xa::Connection connection_;
  xa::Xid xid_ = xid_named("first");
  bool active_ = false;
};

// A child process starts the branch "first", does the work, prepares and is killed. Throws unless it voted
// yes.
void crash_after_prepare(const Database& database, const std::function<void(Driver&)>& work);
void crash_after_prepare(const Database& database, const std::string& sql);

std::filesystem::path file_of(const Database& database);
std::filesystem::path record_file_of(const Database& database);

// A statement that has given its first row and is not reset.
std::shared_ptr<sqlite3_stmt> left_open(sqlite3* handle, const std::string& sql);

}  // namespace flextx::test
