#include "tm/log/buffered_journal.hpp"

#include "base/scope.hpp"
#include "tm/log/format.hpp"

namespace flextx::tm {

namespace {

constexpr base::Duration memory_of_company(20);

using base::unlocked;

}  // namespace

BufferedJournal::BufferedJournal(std::unique_ptr<JournalMedium> medium, base::Clock& clock, StoredPlans plans)
    : clock_(clock), medium_(std::move(medium)), plans_(std::move(plans)) {}

BufferedJournal::~BufferedJournal() {
  if (abandoned_ || is_lost()) return;
  try {
    plans_.empty() ? medium_->remove() : sync(last_);
  } catch (const std::exception&) {  // Ignored: whoever adopts it learns the rest from the databases.
  }
}

Journal::Position BufferedJournal::put(const TransactionId& plan, Slots slots) {
  const std::lock_guard lock(mutex_);
  format::add_slots(unwritten_, plan, slots);
  Slots& kept = plans_[plan];
  slots.merge(kept);
  kept.swap(slots);
  return ++last_;
}

Journal::Position BufferedJournal::erase(const TransactionId& plan) {
  const std::lock_guard lock(mutex_);
  format::add_erasure(unwritten_, plan);
  plans_.erase(plan);
  return ++last_;
}

void BufferedJournal::sync(Position position) {
  std::unique_lock lock(mutex_);
  while (durable_ < position) {
    if (writing_ || is_gathering_) {
      company_until_ = clock_.now() + memory_of_company;
      clock_.wait(written_.at((writes_ + (writing_ && position > *writing_ ? 1 : 0)) % 2), lock);
    } else {
      if (clock_.now() < company_until_) {
        is_gathering_ = true;
        unlocked(lock, [this] { clock_.give_way(time_to_gather); });
        is_gathering_ = false;
      }
      write(lock);
    }
  }
}

void BufferedJournal::write(std::unique_lock<std::mutex>& lock) {
  writing_ = last_;
  const std::string records = std::exchange(unwritten_, {}).take();
  WriteResult result;
  const bool appends = is_sound_ && unlocked(lock, [&] { return medium_->can_append(records); });
  if (appends) {
    result = unlocked(lock, [&] { return medium_->append(records); });
  } else {
    writing_ = last_;
    unwritten_ = {};
    base::Encoder all;
    for (const auto& [plan, slots] : plans_) format::add_slots(all, plan, slots);
    result = unlocked(lock, [&] { return medium_->replace(all.bytes()); });
  }
  const bool is_durable = is_sound_ = result.durability == Durability::durable;
  if (is_durable) durable_ = *writing_;
  writing_.reset();
  const std::size_t done = writes_++;
  unlocked(lock, [&] {
    written_.at(done % 2).notify_all();
    // After an append, the one that is woken has to write for all the rest.
    std::condition_variable& next = written_.at((done + 1) % 2);
    (appends && is_durable) ? next.notify_one() : next.notify_all();
  });
  if (!is_durable) throw std::runtime_error(result.error);
}

}  // namespace flextx::tm
