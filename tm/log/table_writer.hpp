#pragma once

#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>

#include "tm/log/table_liveness.hpp"

namespace flextx::tm {

// Writes the decisions of a table log that have no commit to ride on, and deletes those that are delivered,
// both in batches. Thread-safe.
class TableWriter {
 public:
  TableWriter(LogDatabase& database, LivenessLock& liveness_lock, base::Clock& clock)
      : database_(database), liveness_lock_(liveness_lock), clock_(clock), flushing_(clock) {}

  Forced force(const Uuid& incarnation, xa::LogTables::Record record);
  void drop(std::string key);
  bool flush();

 private:
  struct Batch {
    Uuid incarnation;
    std::vector<xa::LogTables::Record> decisions;
    std::optional<Forced> result;
    std::condition_variable changed;  // it has a result, or its turn has come
  };

  Forced write(const Batch& batch);

  LogDatabase& database_;
  LivenessLock& liveness_lock_;
  base::Clock& clock_;
  base::IoMutex flushing_;

  std::mutex mutex_;
  std::deque<std::shared_ptr<Batch>> waiting_;
  bool writing_ = false;
  std::vector<std::string> dropped_;
};

}  // namespace flextx::tm
