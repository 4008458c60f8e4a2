#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <set>

#include "tm/batches/group.hpp"

namespace flextx::tm {

// The batches that the coordinator's own threads run. Thread-safe.
//
// Combining is group commit. A group claims its resources while it is in flight, and the batches that arrive
// for them meanwhile form the next group. So groups that share a resource run one after another, and no batch
// waits on a timer. A group that is slow loses its claim, and the next one goes ahead beside it.
class BatchQueue {
 public:
  struct Limits {
    std::size_t workers = 16;  // for groups, and as many again for the batches that run outside them
    std::size_t pending = 16'384;
    base::Duration wait = std::chrono::seconds(5);  // for room among those
    base::Duration slow{250};                       // a group that has been at work for this long

    std::size_t threads() const { return 2 * workers; }
  };

  BatchQueue(Coordinator& coordinator, const Limits& limits) : coordinator_(coordinator), limits_(limits) {}

  // Calls the submission's handler exactly once: on a worker or, if there is no room for it, before it
  // returns.
  void submit(Submission submission, bool may_combine);
  // Waits until every batch has ended, and its handler has returned. Not from a handler.
  void drain();
  // Whether the calling thread is in one of its handlers, where a wait for the queue might never end.
  bool is_in_handler() const;

 private:
  using Members = Group::Members;

  // A worker's job: some batches, and the resources that no other group may use meanwhile.
  struct Job {
    Members members;
    std::vector<Resource*> claim;
    bool is_group = false;
    Visits visits = Visits::in_turn;
  };

  bool await_room(std::unique_lock<std::mutex>& lock, base::Duration patience);
  void dispatch(std::unique_lock<std::mutex>& lock);
  std::optional<Job> next_job();
  Job form_group(std::size_t first, const std::set<Resource*>& taken);
  void work(Job& job);
  void release(Job& job);
  void requeue(Group::Outcome& outcome);
  void call_handler(Submission& submission, BatchEnding ending) const;

  Coordinator& coordinator_;
  const Limits limits_;

  std::mutex mutex_;
  std::condition_variable has_room_;
  std::condition_variable is_idle_;
  std::deque<Group::Member> to_combine_;
  std::deque<Group::Member> to_run_alone_;
  std::set<Resource*> claimed_;
  std::size_t groups_ = 0;  // in flight
  std::size_t loners_ = 0;  // likewise
  std::size_t jobs_ = 0;    // those, the ones whose handlers are running, and calls of submit()
  std::size_t pending_ = 0;
  std::size_t room_in_group_ = Group::most_members;
  std::uint64_t cohorts_ = 0;
  base::Instant in_turn_until_{};
};

}  // namespace flextx::tm
