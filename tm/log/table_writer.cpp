#include "tm/log/table_writer.hpp"

#include "base/scope.hpp"

namespace flextx::tm {

Forced TableWriter::force(const Uuid& incarnation, xa::LogTables::Record record) {
  std::unique_lock lock(mutex_);
  if (waiting_.empty() || waiting_.back()->incarnation != incarnation)
    waiting_.push_back(std::make_shared<Batch>(incarnation));
  const std::shared_ptr<Batch> batch = waiting_.back();
  batch->decisions.push_back(std::move(record));
  while (!batch->result) {
    if (writing_ || waiting_.front() != batch) {
      clock_.wait(batch->changed, lock);
      continue;
    }
    waiting_.pop_front();
    writing_ = true;
    batch->result = base::unlocked(lock, [&] { return write(*batch); });
    writing_ = false;
    if (!waiting_.empty()) waiting_.front()->changed.notify_one();
    base::unlocked(lock, [&] { batch->changed.notify_all(); });
  }
  return *batch->result;
}

Forced TableWriter::write(const Batch& batch) try {
  liveness_lock_.require(batch.incarnation);
  LogDatabase::Change change(database_);
  change->add_at_commit(database_.incarnation_key(batch.incarnation), batch.decisions);
  return change.try_commit();
} catch (const std::exception& error) {
  return {Durability::not_written, database_.explain(error)};
}

void TableWriter::drop(std::string key) {
  const std::lock_guard lock(mutex_);
  dropped_.push_back(std::move(key));
}

bool TableWriter::flush() {
  const std::lock_guard turn(flushing_);
  std::unique_lock lock(mutex_);
  std::vector<std::string> keys = std::exchange(dropped_, {});
  lock.unlock();
  if (keys.empty()) return true;
  try {
    LogDatabase::Change change(database_);
    // The rows may have gone by a commit that a standby lacks, and a failover would bring them back. Only a
    // commit that has written vouches for the earlier ones.
    if (!change->erase(keys)) change->lock(database_.key("identity"));
    change.commit();
    return true;
  } catch (const std::runtime_error&) {
    lock.lock();
    std::ranges::move(keys, std::back_inserter(dropped_));
    return false;
  }
}

}  // namespace flextx::tm
