#pragma once

#include "base/barrier_file.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/sqlite/database.hpp"

namespace flextx::rm::sqlite {

// Nothing could take SQLite's own lock from a process that has been stopped. So a barrier is a file beside
// the database, which release 1.0 does not know. A decision that gets past it shows in the data version.
class Snapshots final : public xa::Snapshots {
 public:
  Snapshots(SqlSession& database, const std::string& path, base::Duration lock_wait)
      : database_(database), path_(path), lock_wait_(lock_wait) {}

  void prepare_for_snapshot() override;
  void open_snapshot() override { database_.ask("SELECT 1 FROM main.sqlite_master LIMIT 1"); }
  void raise_barrier(const Barrier& barrier) override;
  bool renew_barrier() override;
  void clear_barrier() override;

  // Before a one-phase commit, and before a branch is called a reader.
  static void pass_barrier(const Database& database);

 private:
  SqlSession& database_;
  const std::string& path_;
  const base::Duration lock_wait_;
  std::optional<base::BarrierFile> barrier_;
  std::optional<Database> observer_;  // if the file holds the log
  Value data_version_;
};

}  // namespace flextx::rm::sqlite
