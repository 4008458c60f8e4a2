#pragma once

#include "base/file_system.hpp"
#include "rm_adapters/common/log_tables.hpp"

namespace flextx::rm::sqlite {

const TableSql& engine_table_sql();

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
