#pragma once

#include "rm_adapters/common/log_tables.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

const TableSql& engine_table_sql();

// An incarnation's lock is one of GET_LOCK's.
class LogTables final : public rm::LogTables {
 public:
  LogTables(SqlSession& database, Connection& connection)
      : rm::LogTables(database), connection_(connection) {}

  void require_primary() override;
  Census census(const std::string& incarnation_prefix, const std::string& record_prefix) override;

 private:
  bool is_connected() override { return connection_.is_open() && !connection_.socket().is_closed(); }
  void take(std::int64_t lock) override;
  void release(std::int64_t lock) override;
  std::vector<bool> are_held(std::span<const std::int64_t> locks) override;

  Connection& connection_;
};

}  // namespace flextx::rm::mysql
