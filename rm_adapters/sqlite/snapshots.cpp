#include "rm_adapters/sqlite/snapshots.hpp"

namespace flextx::rm::sqlite {
namespace {

// SQLite has resolved the links in that name.
base::Path barrier_beside(sqlite3* database) {
  return std::string(sqlite3_db_filename(database, "main")) + "-flextx-barrier";
}

}  // namespace

void Snapshots::prepare_for_snapshot() {
  if (only_value(database_.ask("PRAGMA main.journal_mode")) == "wal") return;
  throw xa::Failure(xa::Code::invalid,
                    "without WAL, a snapshot would hold up every writer; add ?journal_mode=wal to the URL");
}

void Snapshots::raise_barrier(const Barrier& barrier) {
  if (!barrier.log_prefix.empty()) observer_.emplace(path_, lock_wait_);
  barrier_.emplace(base::system_files(), base::system_clock(),
                   barrier_beside(static_cast<sqlite3*>(database_.native())), path_);
}

bool Snapshots::renew_barrier() {
  if (!barrier_.value().renew()) throw xa::Failure(xa::Code::rb_timeout, "writers have broken the barrier");
  if (!observer_) return true;
  const Value version = observer_->first_row("PRAGMA main.data_version").value().front();
  return std::exchange(data_version_, version) == version;
}

void Snapshots::clear_barrier() {
  barrier_.reset();
  observer_.reset();
}

void Snapshots::pass_barrier(const Database& database) {
  base::BarrierFile::pass(base::system_files(), base::system_clock(), barrier_beside(database.handle()));
}

}  // namespace flextx::rm::sqlite
