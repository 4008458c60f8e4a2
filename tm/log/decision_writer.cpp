#include "tm/log/decision_writer.hpp"

#include "base/scope.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t least_company = 2;  // other commits in phase two

using base::unlocked;

}  // namespace

DecisionWriter::DecisionWriter(Directory& directory, base::Clock& clock, base::Path path, const Uuid& log,
                               const Uuid& incarnation, std::size_t capacity, std::string_view origin)
    : files_(directory.files()),
      clock_(clock),
      origin_records_(format::origin_records(origin)),
      file_(directory, std::move(path), format::incarnation_header(log, incarnation), capacity) {
  const WriteResult created = file_.replace(origin_records_);
  if (created.durability != Durability::durable) throw std::runtime_error(created.error);
}

DecisionWriter::~DecisionWriter() {
  try {
    if (live_.empty() && unsettled_.empty()) {
      file_.remove();
    } else {
      flush();
    }
  } catch (const std::exception&) {  // Ignored: recovery retires a file that was left behind.
  }
}

WriteResult DecisionWriter::force(const CommitRecord& commit_record) {
  base::Encoder record;
  format::add_decision(record, commit_record);
  std::unique_lock lock(mutex_);
  const std::shared_ptr<Batch> batch = next_;
  batch->records.raw(record.bytes());
  batch->decisions.emplace(commit_record.sequence, record.take());
  return await(batch, lock);
}

WriteResult DecisionWriter::await(const std::shared_ptr<Batch>& batch, std::unique_lock<std::mutex>& lock) {
  while (!batch->result) {
    if (writing_) {
      clock_.wait(batch->changed, lock);
    } else {
      wait_for_company(lock);
      write_next_batch(lock);
    }
  }
  return *batch->result;
}

void DecisionWriter::wait_for_company(std::unique_lock<std::mutex>& lock) {
  if (next_->decisions.empty() || (live_.size() < least_company && next_->decisions.size() == 1)) return;
  writing_ = true;
  unlocked(lock, [&] { clock_.give_way(time_to_gather); });
  writing_ = false;
}

// A new file without the decision makes it an abort. Nobody acts on a live incarnation's file.
Durability DecisionWriter::settle(std::uint64_t sequence) {
  std::unique_lock lock(mutex_);
  if (!unsettled_.contains(sequence)) return Durability::not_written;
  const std::shared_ptr<Batch> batch = next_;
  const WriteResult flushed = await(batch, lock);
  if (!unsettled_.contains(sequence)) return Durability::not_written;
  if (failure_) return Durability::unknown;
  throw std::runtime_error(flushed.error);
}

std::optional<std::string> DecisionWriter::failure() {
  const std::lock_guard lock(mutex_);
  return failure_;
}

// The file may be back by now, but only after failure_ has been set.
void DecisionWriter::require_sign_of_life() {
  const bool exists = files_.open(file_.path()) != nullptr;
  const std::lock_guard lock(mutex_);
  if (!exists || failure_) throw std::runtime_error(failure_ ? refusal().error : removal());
}

std::string DecisionWriter::removal() const {
  return file_.path().string() +
         " was removed or replaced while in use; keep clean-up jobs out of its directory";
}

void DecisionWriter::drop(std::uint64_t sequence) {
  const std::lock_guard lock(mutex_);
  if (live_.erase(sequence) > 0) format::add_drop(next_->records, sequence);
}

bool DecisionWriter::flush() {
  std::unique_lock lock(mutex_);
  const std::shared_ptr<Batch> batch = next_;
  return await(batch, lock).durability == Durability::durable;
}

void DecisionWriter::write_next_batch(std::unique_lock<std::mutex>& lock) {
  const std::shared_ptr<Batch> batch = std::exchange(next_, std::make_shared<Batch>());
  if (failure_) {
    batch->result = refusal();
    return announce(*batch, lock);
  }

  writing_ = true;
  WriteResult result = write(*batch, lock);
  writing_ = false;

  is_stale_ = result.durability != Durability::durable;
  if (result.durability == Durability::durable) live_.merge(batch->decisions);
  if (result.durability == Durability::unknown) {
    for (const auto& [sequence, record] : batch->decisions) unsettled_.insert(sequence);
  }
  if (file_.has_failed_to_sync() && !failure_) failure_ = result.error;
  batch->result = std::move(result);
  announce(*batch, lock);
}

// Wakes a thread to write the next batch, and those of this one. Under the lock they would all queue for it.
void DecisionWriter::announce(Batch& written, std::unique_lock<std::mutex>& lock) {
  unlocked(lock, [&written, next = next_] {
    next->changed.notify_one();
    written.changed.notify_all();
  });
}

// Lets go of the lock for as long as it uses the disk.
WriteResult DecisionWriter::write(const Batch& batch, std::unique_lock<std::mutex>& lock) try {
  if (!unlocked(lock, [&] { return file_.has_name(); })) return abandon(lock);
  const std::string& records = batch.records.bytes();
  if (records.empty() && !is_stale_) return {Durability::durable};
  if (is_stale_ || !file_.has_room_for(records)) {
    WriteResult started = start_anew(records.size(), lock);
    if (started.durability != Durability::durable || batch.decisions.empty()) return started;
  }
  return unlocked(lock, [&] { return file_.append(records); });
} catch (const std::exception& error) {
  return {Durability::not_written, error.what()};
}

// The new file gets no new decision until it has its name for good. That costs a sync, but whichever of the
// many steps fails, no outcome is left unknown.
WriteResult DecisionWriter::start_anew(std::size_t room, std::unique_lock<std::mutex>& lock) {
  const std::string records = live_records();
  WriteResult replaced = unlocked(lock, [&] { return file_.replace(records, room); });
  if (replaced.durability != Durability::durable) return {Durability::not_written, std::move(replaced.error)};
  unsettled_.clear();
  return replaced;
}

// An incarnation without a file looks retired, so others may have rolled back any branch that it has
// prepared. It must decide no more commits, but those that it has yet to deliver are worth writing again.
WriteResult DecisionWriter::abandon(std::unique_lock<std::mutex>& lock) {
  failure_ = removal();
  const std::string records = live_records();
  if (!live_.empty()) unlocked(lock, [&] { return file_.replace(records); });
  return refusal();
}

WriteResult DecisionWriter::refusal() const {
  return {Durability::not_written,
          "the log takes no more writes until the program restarts: " + failure_.value()};
}

std::string DecisionWriter::live_records() const {
  std::string records = origin_records_;
  for (const auto& [sequence, record] : live_) records += record;
  return records;
}

}  // namespace flextx::tm
