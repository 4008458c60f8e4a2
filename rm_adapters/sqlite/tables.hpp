#pragma once

#include "base/file_system.hpp"
#include "rm_adapters/common/log_tables.hpp"
#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm::sqlite {

// What flextx's tables need of a session on a file, which has one writer at a time.
class FileSession : public SqlSession {
 public:
  FileSession();

  // False outside a branch. Within one, no other connection could create flextx_steps.
  virtual bool require_step_table_in_branch() = 0;
  // Outside a branch. A branch that has read and then writes fails at once if another has written meanwhile.
  virtual void write_between_branches(const std::string& sql) = 0;
};

// An incarnation's lock is on a file of its own, in a directory beside the database.
class LogTables final : public rm::LogTables {
 public:
  LogTables(SqlSession& database, base::Path file) : rm::LogTables(database), file_(std::move(file)) {}

  void forget_connection() override;
  bool may_have_had_incarnations() override;
  void retire(const std::string& incarnation) override;

 private:
  bool is_connected() override { return true; }
  void take(std::int64_t lock) override;
  void release(std::int64_t /*lock*/) override { held_.reset(); }
  std::vector<bool> are_held(std::span<const std::int64_t> locks) override;

  base::Path directory() const;

  const base::Path file_;
  std::unique_ptr<base::File> held_;
};

}  // namespace flextx::rm::sqlite
