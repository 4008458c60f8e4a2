#include "tm/log/buffered_journal.hpp"

#include "base/scope.hpp"
#include "tm/log/format.hpp"

namespace flextx::tm {

namespace {

constexpr base::Duration memory_of_company(20);
constexpr base::Duration longest_leisure(5);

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
  for (auto& [number, bytes] : slots) kept[number] = std::move(bytes);
  return ++last_;
}

Journal::Position BufferedJournal::erase(const TransactionId& plan) {
  const std::lock_guard lock(mutex_);
  format::add_erasure(unwritten_, plan);
  plans_.erase(plan);
  return ++last_;
}

Journal::Position BufferedJournal::erase_leaving(StoredSummary summary) {
  const std::lock_guard lock(mutex_);
  format::add_erasure(unwritten_, summary.plan);
  plans_.erase(summary.plan);
  summaries_.push_back(std::move(summary));
  return ++last_;
}

void BufferedJournal::sync(Position position) {
  Lock lock(mutex_);
  if (durable_ < position) hurry_until_ = clock_.now() + longest_leisure;
  make_durable(position, lock);
}

// A round that it began would hold up the next caller of sync(), whose own round can serve both.
void BufferedJournal::sync_at_leisure(Position position) {
  Lock lock(mutex_);
  const base::Instant now = clock_.now();
  const base::Instant deadline = now < hurry_until_ || is_busy() ? now + longest_leisure : now;
  while (durable_ < position && clock_.now() < deadline) clock_.wait_until(became_durable_, lock, deadline);
  make_durable(position, lock);
}

void BufferedJournal::make_durable(Position position, Lock& lock) {
  while (durable_ < position) {
    wanted_ = std::max(wanted_, position);
    if (is_busy()) {
      await_round(rounds_ + (writing_ && position > *writing_ ? 1 : 0), lock);
      continue;
    }
    gather(lock);
    if (const WriteResult result = write(lock); result.durability != Durability::durable)
      throw std::runtime_error(result.error);
  }
}

// Only a round that begins after the call can answer it. If that fails, the caller asks for itself, since a
// log that takes no writes may yet be read.
void BufferedJournal::require_ownership() {
  if (medium_->write_proves_ownership()) {
    Lock lock(mutex_);
    const std::size_t round = rounds_ + (writing_ ? 1 : 0);
    while (rounds_ <= round) {
      if (is_busy()) {
        await_round(round, lock);
        continue;
      }
      gather(lock);
      durable_ < wanted_ ? void(write(lock)) : ask_for_ownership(lock);
    }
    if (rounds_at_last_success_ > round) return;
  }
  medium_->require_ownership();
}

// It may return earlier, for the caller to begin that round.
void BufferedJournal::await_round(std::size_t round, Lock& lock) {
  company_until_ = clock_.now() + memory_of_company;
  clock_.wait(round_ended_.at(round % 2), lock);
}

void BufferedJournal::gather(Lock& lock) {
  if (clock_.now() >= company_until_) return;
  is_gathering_ = true;
  unlocked(lock, [this] { clock_.give_way(time_to_gather); });
  is_gathering_ = false;
}

WriteResult BufferedJournal::write(Lock& lock) {
  writing_ = last_;
  const std::string records = std::exchange(unwritten_, {}).take();
  if (const std::vector<StoredSummary> summaries = std::exchange(summaries_, {}); !summaries.empty())
    unlocked(lock, [&] { medium_->keep(summaries); });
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
  if (!is_durable) wanted_ = 0;  // those who still wait will say so again
  end_round(is_durable, !appends || !is_durable, lock);
  return result;
}

void BufferedJournal::ask_for_ownership(Lock& lock) {
  writing_ = durable_;
  try {
    unlocked(lock, [this] { medium_->require_ownership(); });
  } catch (const std::exception&) {
    end_round(false, true, lock);
    throw;
  }
  end_round(true, false, lock);
}

// Of those who wait for the next round, one is enough to begin it for all. But a replacement may have served
// that one already.
void BufferedJournal::end_round(bool has_succeeded, bool wakes_all, Lock& lock) {
  writing_.reset();
  const std::size_t ended = rounds_++;
  if (has_succeeded) rounds_at_last_success_ = rounds_;
  unlocked(lock, [&] {
    round_ended_.at(ended % 2).notify_all();
    std::condition_variable& next = round_ended_.at((ended + 1) % 2);
    wakes_all ? next.notify_all() : next.notify_one();
    became_durable_.notify_all();
  });
}

}  // namespace flextx::tm
