#include "tm/log/table_liveness.hpp"

namespace flextx::tm {

using Change = LogDatabase::Change;

LivenessLock::LivenessLock(LogDatabase& database, base::Clock& clock, std::function<Uuid()> new_uuid,
                           std::function<void()> check_log)
    : database_(database),
      new_uuid_(std::move(new_uuid)),
      check_log_(std::move(check_log)),
      incarnation_(new_uuid_()),
      io_mutex_(clock),
      connection_(database.new_connection()) {}

Uuid LivenessLock::incarnation() const {
  const std::lock_guard lock(incarnation_mutex_);
  return incarnation_;
}

void LivenessLock::take_new_id() {
  has_begun_ = false;
  const std::lock_guard lock(incarnation_mutex_);
  incarnation_ = new_uuid_();
}

bool LivenessLock::assure(const Uuid& incarnation) {
  const std::uint64_t failures_before = failures_;
  const std::lock_guard turn(io_mutex_);
  if (incarnation != incarnation_) return false;
  if (tables().holds_incarnation()) return true;
  // Threads that have waited for one attempt do not each make another.
  if (failures_ != failures_before) throw std::runtime_error(last_failure_);
  renew();
  return incarnation == incarnation_;
}

void LivenessLock::require(const Uuid& incarnation) {
  if (!assure(incarnation)) {
    throw std::runtime_error(
        database_.name() +
        ": this process was cut off from the log, and another has taken over what it had "
        "begun; new work can go on");
  }
}

bool LivenessLock::is_fenced(const Uuid& incarnation) {
  const auto rows = database_.incarnations(database_.incarnation_key(incarnation));
  return rows.empty() || rows.front().is_fenced;
}

void LivenessLock::renew() try {
  is_wanted_ = true;
  connection_->hang_up();
  if (has_begun_ && resume()) return;
  if (has_begun_) take_new_id();
  begin();
} catch (const std::runtime_error& error) {
  connection_->hang_up();
  last_failure_ = database_.explain(error);
  ++failures_;
  throw std::runtime_error(last_failure_);
}

bool LivenessLock::resume() {
  Change change(database_, connection_);
  const bool is_held = change->hold(database_.incarnation_key(incarnation_));
  // A refusal is committed too, which makes sure that the fencing behind it lasts.
  if (!is_held) change->lock(database_.key("identity"));
  change.commit();
  return is_held;
}

// The row and the lock appear together. A row that may have been made is not made again: it may have been
// fenced and removed since, and an incarnation never comes back.
void LivenessLock::begin() {
  check_log_();
  Change change(database_, connection_);
  change->enrol(database_.incarnation_key(incarnation_));
  change->hold(database_.incarnation_key(incarnation_));
  const WriteResult made = change.try_commit();
  if (made.durability == Durability::not_written) throw std::runtime_error(made.error);
  try {
    if (made.durability == Durability::unknown) throw std::runtime_error(made.error);
    // The identity of a new log may not have reached a standby, and a failover since the first check would
    // have lost it. This commit has made it durable, if it is still there.
    check_log_();
  } catch (const std::runtime_error&) {
    take_new_id();
    throw;
  }
  has_begun_ = true;
}

bool LivenessLock::is_enrolled() {
  tables().require_primary();
  const auto rows = tables().incarnations(database_.incarnation_key(incarnation_));
  return !rows.empty() && !rows.front().is_fenced;
}

void LivenessLock::keep_alive() try {
  const std::lock_guard turn(io_mutex_);
  if (!is_wanted_) return;
  try {
    if (tables().holds_incarnation() && !is_enrolled()) connection_->hang_up();
  } catch (const xa::Failure&) {  // Ignored: if it has cost the connection, the next line tells.
  }
  if (!tables().holds_incarnation()) renew();
} catch (const std::runtime_error&) {  // Ignored: whoever needs the log reports it.
}

bool LivenessLock::resign() {
  const std::lock_guard turn(io_mutex_);
  is_wanted_ = false;
  if (!has_begun_) return false;
  Change change(database_, connection_);
  if (!change->fence(database_.incarnation_key(incarnation_))) return false;
  change.commit();
  return true;
}

FailureDetector::Count FailureDetector::take(const Uuid& own_incarnation) {
  std::vector<xa::LogTables::Incarnation> rows;
  try {
    rows = database_.incarnations(database_.key("run"));
  } catch (const std::runtime_error&) {
    const std::lock_guard lock(mutex_);
    dead_from_.clear();
    throw;
  }
  const base::Instant now = clock_.now();
  const std::lock_guard lock(mutex_);
  const base::Instant after_grace = std::exchange(is_first_look_, false) ? now : now + grace_;
  const auto earlier = std::exchange(dead_from_, {});
  Count count{{own_incarnation}};
  for (const auto& [key, is_fenced, is_held] : rows) {
    const std::optional<Uuid> incarnation = parse_uuid(LogDatabase::leaf(key));
    if (!incarnation || *incarnation == own_incarnation) continue;
    if (!is_held)
      dead_from_[*incarnation] = earlier.contains(*incarnation) ? earlier.at(*incarnation) : after_grace;
    if (is_fenced || (!is_held && dead_from_[*incarnation] <= now)) {
      count.dead.push_back(*incarnation);
    } else {
      count.alive.insert(*incarnation);
    }
  }
  std::erase_if(fenced_, [&](const Uuid& incarnation) { return !dead_from_.contains(incarnation); });
  return count;
}

bool FailureDetector::fence(const Uuid& incarnation) {
  if (const std::lock_guard lock(mutex_); fenced_.contains(incarnation)) return true;
  LogDatabase::Change change(database_);
  if (!change->fence(database_.incarnation_key(incarnation))) return false;
  // If another has removed the row, this is the write that makes the commit wait for the disk.
  change->lock(database_.key("identity"));
  change.commit();
  const std::lock_guard lock(mutex_);
  fenced_.insert(incarnation);
  return true;
}

}  // namespace flextx::tm
