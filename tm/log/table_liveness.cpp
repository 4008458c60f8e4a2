#include "tm/log/table_liveness.hpp"

#include <algorithm>

#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

// Names the dead incarnations, and the journals that have no live owner.
std::set<std::string> abandoned_in(const xa::LogTables::Census& census, const FailureDetector::Count& count) {
  std::set<std::string> names;
  for (const Uuid& incarnation : count.dead) names.insert(to_text(incarnation));
  std::set<std::string> live_owners;
  for (const Uuid& incarnation : count.alive) live_owners.insert(format::row(to_text(incarnation)));
  for (const auto& [journal, owner] : census.records) {
    if (!live_owners.contains(owner)) names.insert(journal + owner);
  }
  return names;
}

}  // namespace

using Change = LogDatabase::Change;

LivenessLock::LivenessLock(LogDatabase& database, base::Clock& clock, std::function<Uuid()> new_uuid,
                           std::function<void()> check_log, std::string origin)
    : database_(database),
      new_uuid_(std::move(new_uuid)),
      check_log_(std::move(check_log)),
      origin_(std::move(origin)),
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
  was_relied_on_ = true;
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
  if (!origin_.empty()) change->add({database_.key("origin", to_text(incarnation_)), origin_});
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

bool LivenessLock::is_enrolled(const xa::LogTables::Census& census) const {
  const auto own = std::ranges::find(census.incarnations, database_.incarnation_key(incarnation_),
                                     &xa::LogTables::Incarnation::key);
  return own != census.incarnations.end() && !own->is_fenced;
}

std::optional<xa::LogTables::Census> LivenessLock::keep_alive() try {
  const std::lock_guard turn(io_mutex_);
  was_relied_on_ = false;
  if (!is_wanted_) return std::nullopt;
  try {
    if (tables().holds_incarnation()) {
      xa::LogTables::Census census = tables().census(database_.key("run"), database_.key("journal"));
      if (is_enrolled(census)) return census;
      connection_->hang_up();
    }
  } catch (const xa::Failure&) {  // Ignored: if it has cost the connection, the next line tells.
  }
  if (!tables().holds_incarnation()) renew();
  return std::nullopt;
} catch (const std::runtime_error&) {
  return std::nullopt;  // whoever needs the log reports it
}

bool LivenessLock::is_idle() {
  const std::lock_guard turn(io_mutex_);
  return !was_relied_on_ && tables().holds_incarnation();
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
  return take(own_incarnation, rows);
}

FailureDetector::Count FailureDetector::take(const Uuid& own_incarnation,
                                             std::span<const xa::LogTables::Incarnation> rows) {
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
      count.has_suspects |= !is_held;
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

bool Heartbeat::beat() {
  if (clock_.now() < next_census_ && lock_.is_idle()) return false;
  const std::optional<xa::LogTables::Census> census = lock_.keep_alive();
  const base::Instant now = clock_.now();
  if (!census) {
    was_cut_off_ = true;
    const std::lock_guard lock(mutex_);
    next_census_ = fresh_until_ = {};
    return false;
  }
  FailureDetector::Count count = failure_detector_.take(lock_.incarnation(), census->incarnations);
  next_census_ = count.has_suspects ? now : now + idle_interval;
  const std::set<std::string> known = std::exchange(abandoned_, abandoned_in(*census, count));

  const std::lock_guard lock(mutex_);
  alive_ = std::move(count.alive);
  fresh_until_ = now + 2 * idle_interval;
  // If the server has restarted, branches may have come back in doubt.
  return std::exchange(was_cut_off_, false) || !std::ranges::includes(known, abandoned_);
}

std::optional<std::set<Uuid>> Heartbeat::seen_alive() {
  const std::lock_guard lock(mutex_);
  return clock_.now() < fresh_until_ ? std::optional(alive_) : std::nullopt;
}

}  // namespace flextx::tm
