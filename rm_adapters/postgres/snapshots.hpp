#pragma once

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/postgres/tables.hpp"

namespace flextx::rm::postgres {

// A barrier is an advisory lock, and a lock on the log's table that keeps out the writes of every release.
class Snapshots final : public xa::Snapshots {
 public:
  Snapshots(SqlSession& database, Connection& connection, LogTables& log_tables)
      : database_(database), connection_(connection), log_tables_(log_tables) {}

  void prepare_for_snapshot() override;
  void open_snapshot() override { database_.ask("SELECT"); }
  void raise_barrier(const Barrier& barrier) override;
  bool renew_barrier() override;

  // An expression that is true once that resource's barrier is down. It keeps no lock.
  static std::string passage(std::string_view resource);

 private:
  SqlSession& database_;
  Connection& connection_;
  LogTables& log_tables_;
};

}  // namespace flextx::rm::postgres
