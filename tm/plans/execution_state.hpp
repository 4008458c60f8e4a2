// A running plan's state besides its scheduler. Each part is used under the plan's lock, and does no I/O.
#pragma once

#include <list>

#include "base/check.hpp"
#include "tm/log/plan_store.hpp"
#include "tm/plans/report.hpp"

namespace flextx::tm {

// A job does its I/O with no lock held. The completion that it returns tells the scheduler, under the lock.
using Completion = std::function<void()>;
using Job = std::function<Completion()>;

// How far a plan's records have come on their way to the journal's disk, and the jobs that wait for them.
class JournalCursor {
 public:
  // An urgent write is made durable even if no job waits for it.
  void on_written(Journal::Position position, bool is_urgent, bool has_decision) {
    written_ = position;
    if (has_decision) decision_ = written_;
    wanted_ = is_urgent ? written_ : std::max(wanted_, decision_);
  }
  void mark_submission() { submission_ = written_; }
  // Until all that has been written is durable.
  void defer(Job job) { deferred_.emplace_back(written_, std::move(job)); }
  // Moves the jobs whose turn has come. True if the caller is to begin a sync.
  bool release(std::list<Job>& ready) {
    for (; !deferred_.empty() && deferred_.front().first <= durable_; deferred_.pop_front())
      ready.push_back(std::move(deferred_.front().second));
    if (!deferred_.empty()) wanted_ = std::max(wanted_, deferred_.back().first);
    return !has_caught_up() && !std::exchange(is_syncing_, true);
  }
  void on_synced(Journal::Position position) {
    durable_ = position;
    is_syncing_ = false;
  }
  auto take_deferred() { return std::exchange(deferred_, {}); }

  Journal::Position written() const { return written_; }
  Journal::Position wanted() const { return wanted_; }
  bool is_durable(Journal::Position position) const { return durable_ >= position; }
  bool has_caught_up() const { return is_durable(wanted_); }
  bool has_submission() const { return is_durable(submission_); }
  bool has_decision() const { return is_durable(decision_); }
  bool has_deferred() const { return !deferred_.empty(); }

 private:
  Journal::Position written_ = 0;
  Journal::Position wanted_ = 0;  // to be durable
  Journal::Position durable_ = 0;
  Journal::Position submission_ = 0;
  Journal::Position decision_ = 0;
  std::list<std::pair<Journal::Position, Job>> deferred_;
  bool is_syncing_ = false;
};

// A caller's key. A plan that has one is logged first, then claims the key, and only then begins. A plan that
// finds the key taken does nothing, and answers with the report of the plan that has it.
struct KeyClaim {
  enum class State { held, unclaimed, taken };                  // a plan without a key counts as holding it
  enum class Published { nothing, under_way, interim, final };  // of the report, under the key

  const std::string key;
  State state = State::held;
  Published published = Published::nothing;
  std::optional<PlanReport> earlier;  // of the plan that has taken the key
  base::Refusal refusal;              // if that is another plan altogether
};

// What the progress hook has heard of each step, and has yet to hear. It hears one batch at a time.
class ProgressNotifier {
 public:
  void note(flex::Node step, const StepReport& report) {
    StepReport& last = last_told_.try_emplace(step, StepReport{report.name}).first->second;
    if (std::exchange(last, report) != report) untold_.push_back(report);
  }
  // Empty if there is no news, or if end_batch() is still to come for the last.
  std::vector<StepReport> begin_batch() {
    return untold_.empty() || std::exchange(is_busy_, true) ? std::vector<StepReport>()
                                                            : std::exchange(untold_, {});
  }
  void end_batch() { is_busy_ = false; }
  bool is_busy() const { return is_busy_; }

 private:
  std::map<flex::Node, StepReport> last_told_;
  std::vector<StepReport> untold_;
  bool is_busy_ = false;
};

}  // namespace flextx::tm
