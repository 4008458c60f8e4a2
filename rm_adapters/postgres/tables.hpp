#pragma once

#include "rm_adapters/common/log_tables.hpp"
#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// The application may have switched to a role that has no rights on flextx's tables. This incarnations
// the statements as the role with which the session began, and then switches back. The reply has their rows.
std::string as_initial_role(const std::string& sql);

const TableSql& engine_table_sql();

// An incarnation's lock is an advisory one. Additions do not lock the incarnation's row, since each would use
// up a multixact. They share a second advisory lock, for which fencing waits, and then check that the first
// is held.
class LogTables final : public rm::LogTables {
 public:
  LogTables(SqlSession& database, Connection& connection, Routines& routines)
      : rm::LogTables(database), connection_(connection), routines_(routines) {}

  Census census(const std::string& incarnation_prefix, const std::string& record_prefix) override;
  void add_as(const std::string& incarnation, std::span<const Record> records) override;
  void add_at_commit(const std::string& incarnation, std::span<const Record> records) override;
  bool commit_as(const std::string& incarnation) override;

  // Appends what those two have left, which also makes the commit synchronous. False if there is none.
  bool append_additions(std::string& command);
  void discard_additions() { additions_.clear(); }
  // Whether that is how the server refuses an addition in the name of an incarnation that nobody holds.
  static bool is_refusal(const Response& response);

 private:
  bool is_connected() override { return connection_.is_open() && !connection_.socket().is_closed(); }
  void take(std::int64_t lock) override;
  void release(std::int64_t lock) override;
  std::vector<bool> are_held(std::span<const std::int64_t> locks) override;
  void await_additions(std::int64_t lock) override;

  void define_routines();

  Connection& connection_;
  Routines& routines_;
  std::string insertion_;
  std::string check_;
  std::vector<std::pair<std::string_view, std::vector<std::string>>> additions_;  // routines, with arguments
};

}  // namespace flextx::rm::postgres
