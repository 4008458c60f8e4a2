#pragma once

#include <array>
#include <condition_variable>
#include <mutex>

#include "base/bytes.hpp"
#include "tm/log/decision_log.hpp"

namespace flextx::tm {

// Where a journal's records last: a file, or rows. The first four methods are for one thread at a time.
class JournalMedium {
 public:
  virtual ~JournalMedium() = default;

  // Only remove() may throw.
  virtual bool can_append(std::string_view records) = 0;
  virtual WriteResult append(std::string_view records) = 0;
  virtual WriteResult replace(std::string_view records) = 0;
  virtual void remove() = 0;

  // See Journal.
  virtual bool is_lost() const { return false; }
  virtual void require_ownership() {}
};

// Nothing is done on the strength of a record until it is durable. So a write that fails is no dilemma, as it
// is for a decision: the next one replaces what the medium has by all that is in memory.
class BufferedJournal final : public Journal {
 public:
  // The first sync makes the journal, or takes the place of the one that held these plans.
  BufferedJournal(std::unique_ptr<JournalMedium> medium, base::Clock& clock, StoredPlans plans = {});
  // Leaves nothing if it leaves no plan.
  ~BufferedJournal() override;

  Position put(const TransactionId& plan, Slots slots) override;
  Position erase(const TransactionId& plan) override;
  void sync(Position position) override;
  bool is_lost() const override { return medium_->is_lost(); }
  void require_ownership() override { medium_->require_ownership(); }

  // Of what the constructor was given.
  static constexpr Position start = 1;
  // Lets go of the medium as it is.
  void abandon() { abandoned_ = true; }

 private:
  void write(std::unique_lock<std::mutex>& lock);

  base::Clock& clock_;
  const std::unique_ptr<JournalMedium> medium_;  // only for the thread that set writing_
  bool is_sound_ = false;
  bool abandoned_ = false;

  std::mutex mutex_;
  StoredPlans plans_;
  base::Encoder unwritten_;
  Position last_ = start;
  Position durable_ = 0;
  std::optional<Position> writing_;  // up to here
  std::size_t writes_ = 0;
  bool is_gathering_ = false;
  base::Instant company_until_{};  // while others are likely to want a sync too
  // For the threads that the write under way covers, and for those that need the next, in turn.
  std::array<std::condition_variable, 2> written_;
};

}  // namespace flextx::tm
