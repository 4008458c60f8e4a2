#pragma once

#include <array>
#include <condition_variable>
#include <mutex>

#include "base/bytes.hpp"
#include "tm/log/decision_log.hpp"

namespace flextx::tm {

// Where a journal's records last: a file, or rows. The first five methods are for one thread at a time.
class JournalMedium {
 public:
  virtual ~JournalMedium() = default;

  // Only remove() may throw.
  virtual bool can_append(std::string_view records) = 0;
  virtual WriteResult append(std::string_view records) = 0;
  virtual WriteResult replace(std::string_view records) = 0;
  virtual void remove() = 0;
  // Just before the write that erases their plans.
  virtual void keep(const std::vector<StoredSummary>& /*summaries*/) {}

  // See Journal.
  virtual bool is_lost() const { return false; }
  virtual void require_ownership() {}
  // False if the commit cannot ask.
  virtual bool require_ownership_at_commit(xa::LogTables& /*branch*/) { return false; }
  // Whether a durable write proves as much as require_ownership(), and a step may wait for one.
  virtual bool write_proves_ownership() const { return false; }
};

// Nothing is done on the strength of a record until it is durable. So a write that fails is no dilemma, as it
// is for a decision: the next one replaces what the medium has by all that is in memory.
//
// Threads share rounds of I/O, one round at a time. A round is a write or, if nobody wants one, only the
// question of ownership.
class BufferedJournal final : public Journal {
 public:
  // The first sync makes the journal, or takes the place of the one that held these plans.
  BufferedJournal(std::unique_ptr<JournalMedium> medium, base::Clock& clock, StoredPlans plans = {});
  // Leaves nothing if it leaves no plan.
  ~BufferedJournal() override;

  Position put(const TransactionId& plan, Slots slots) override;
  Position erase(const TransactionId& plan) override;
  Position erase_leaving(StoredSummary summary) override;
  void sync(Position position) override;
  void sync_at_leisure(Position position) override;
  bool is_lost() const override { return medium_->is_lost(); }
  void require_ownership() override;
  void require_ownership_at_commit(xa::LogTables& branch) override {
    if (!medium_->require_ownership_at_commit(branch)) require_ownership();
  }

  // Of what the constructor was given.
  static constexpr Position start = 1;
  // Before other threads have it: the medium holds those plans durably, and can be appended to.
  void resume() {
    is_sound_ = true;
    durable_ = start;
  }
  // Lets go of the medium as it is.
  void abandon() { abandoned_ = true; }

 private:
  using Lock = std::unique_lock<std::mutex>;

  bool is_busy() const { return writing_ || is_gathering_; }
  void make_durable(Position position, Lock& lock);
  void await_round(std::size_t round, Lock& lock);
  void gather(Lock& lock);
  WriteResult write(Lock& lock);
  void ask_for_ownership(Lock& lock);
  void end_round(bool has_succeeded, bool wakes_all, Lock& lock);

  base::Clock& clock_;
  const std::unique_ptr<JournalMedium> medium_;  // only for the thread that set writing_
  bool is_sound_ = false;
  bool abandoned_ = false;

  std::mutex mutex_;
  StoredPlans plans_;
  base::Encoder unwritten_;
  std::vector<StoredSummary> summaries_;  // of the plans that unwritten_ erases
  Position last_ = start;
  Position durable_ = 0;
  Position wanted_ = 0;              // to be durable
  std::optional<Position> writing_;  // up to here, in the round under way
  std::size_t rounds_ = 0;           // that have ended
  std::size_t rounds_at_last_success_ = 0;
  bool is_gathering_ = false;
  base::Instant company_until_{};  // while others are likely to want a sync too
  // For the threads that the round under way covers, and for those that need the next, in turn.
  std::array<std::condition_variable, 2> round_ended_;
  base::Instant hurry_until_{};             // while another sync() is likely to come soon
  std::condition_variable became_durable_;  // for those at leisure
};

}  // namespace flextx::tm
