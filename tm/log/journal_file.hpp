#pragma once

#include <array>
#include <condition_variable>
#include <mutex>

#include "base/bytes.hpp"
#include "tm/log/frame_file.hpp"
#include "tm/log/plan_store.hpp"

namespace flextx::tm {

// A journal in the directory log. To hold the file's lock is to own its plans.
//
// Nothing is done on the strength of a record until it is durable. So a write that fails is no dilemma, as it
// is for a decision: the next one puts all that is in memory into a new file.
class JournalFile final : public Journal {
 public:
  // The first sync makes the file, or takes the place of the one that held these plans.
  JournalFile(FrameFile file, base::Clock& clock, StoredPlans plans = {});
  // Leaves no file if it leaves no plan.
  ~JournalFile() override;

  Position put(const TransactionId& plan, Slots slots) override;
  Position erase(const TransactionId& plan) override;
  void sync(Position position) override;

  // Of what the constructor was given.
  static constexpr Position start = 1;
  // Before other threads have it.
  void replace_in_turn(std::function<std::unique_ptr<base::File>()> take_turn) {
    take_turn_ = std::move(take_turn);
  }
  // Lets go of the file as it is.
  void abandon() { abandoned_ = true; }

 private:
  void write(std::unique_lock<std::mutex>& lock);
  Forced replace(std::string_view records);
  bool can_append(std::string_view records, std::unique_lock<std::mutex>& lock);

  base::Clock& clock_;
  FrameFile file_;  // only for the thread that set writing_
  std::function<std::unique_ptr<base::File>()> take_turn_;
  bool is_sound_ = false;
  bool abandoned_ = false;

  std::mutex mutex_;
  StoredPlans plans_;
  base::Encoder unwritten_;
  Position last_ = start;
  Position durable_ = 0;
  std::optional<Position> writing_;  // up to here
  std::size_t writes_ = 0;
  // For the threads that the write under way covers, and for those that need the next, in turn.
  std::array<std::condition_variable, 2> written_;
};

}  // namespace flextx::tm
