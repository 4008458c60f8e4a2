#include "tm/log/journal_file.hpp"

#include "base/unlocked.hpp"
#include "tm/log/journal_format.hpp"

namespace flextx::tm {

using base::unlocked;

JournalFile::JournalFile(FrameFile file, base::Clock& clock, StoredPlans plans)
    : clock_(clock), file_(std::move(file)), plans_(std::move(plans)) {}

JournalFile::~JournalFile() {
  if (abandoned_) return;
  try {
    plans_.empty() ? file_.remove() : sync(last_);
  } catch (const std::exception&) {  // Ignored: whoever adopts the file learns the rest from the databases.
  }
}

Journal::Position JournalFile::put(const TransactionId& plan, Slots slots) {
  const std::lock_guard lock(mutex_);
  format::add_slots(unwritten_, plan, slots);
  Slots& kept = plans_[plan];
  slots.merge(kept);
  kept.swap(slots);
  return ++last_;
}

Journal::Position JournalFile::erase(const TransactionId& plan) {
  const std::lock_guard lock(mutex_);
  format::add_erasure(unwritten_, plan);
  plans_.erase(plan);
  return ++last_;
}

void JournalFile::sync(Position position) {
  std::unique_lock lock(mutex_);
  while (durable_ < position) {
    if (writing_) {
      clock_.wait(written_.at((writes_ + (position > *writing_ ? 1 : 0)) % 2), lock);
    } else {
      write(lock);
    }
  }
}

bool JournalFile::can_append(std::string_view records, std::unique_lock<std::mutex>& lock) try {
  return is_sound_ && file_.has_room_for(records) && unlocked(lock, [&] { return file_.has_name(); });
} catch (const std::runtime_error&) {
  return false;
}

Forced JournalFile::replace(std::string_view records) try {
  const auto turn = take_turn_ ? take_turn_() : nullptr;
  return file_.replace(records);
} catch (const std::runtime_error& error) {
  return {Durability::not_written, error.what()};
}

void JournalFile::write(std::unique_lock<std::mutex>& lock) {
  writing_ = last_;
  const std::string records = std::exchange(unwritten_, {}).take();
  Forced result;
  const bool appends = can_append(records, lock);
  if (appends) {
    result = unlocked(lock, [&] { return file_.append(records); });
  } else {
    writing_ = last_;
    unwritten_ = {};
    base::Encoder all;
    for (const auto& [plan, slots] : plans_) format::add_slots(all, plan, slots);
    result = unlocked(lock, [&] { return replace(all.bytes()); });
  }
  const bool is_durable = is_sound_ = result.durability == Durability::durable;
  if (is_durable) durable_ = *writing_;
  writing_.reset();
  const std::size_t done = writes_++;
  unlocked(lock, [&] {
    written_.at(done % 2).notify_all();
    // After an append, the one that is woken has to write for all the rest.
    std::condition_variable& next = written_.at((done + 1) % 2);
    appends&& is_durable ? next.notify_one() : next.notify_all();
  });
  if (!is_durable) throw std::runtime_error(result.error);
}

}  // namespace flextx::tm
