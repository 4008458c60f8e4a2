#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <span>

#include "tm/deadlock/cycles.hpp"
#include "tm/deadlock/turns.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm::deadlock {

// Watches this process's transactions that are at work on several servers. It asks the servers nothing until
// one has lasted a while. If one waits, its sessions are posted in the log for the other processes. They all
// choose the same victim, and the one that has it rolls it back. Thread-safe.
//
// On a row that many want, the next in the queue would close the cycle again, and so would the retries. So
// the threads that a deadlock has held up take turns for a while, and a queue that has repeated a deadlock is
// cleared.
class Watch {
 public:
  using AbortVictim = std::function<void(const std::string& cycle)>;

  struct Surroundings {
    Resources& resources;
    DecisionLog& log;
    base::Clock& clock;
    base::Diagnostics report;
    std::atomic<std::uint64_t>& victims;  // counts them
    std::function<void()> start_looking;  // has a thread call look(), for as long as that returns true
  };

  explicit Watch(Surroundings surroundings) : with_(std::move(surroundings)), turns_(with_.clock) {}

  // Before a transaction takes a connection. It returns false at once unless the calling thread has lately
  // met a deadlock in that resource. After true, remove() must follow.
  bool await_turn(Turns::Request request);
  // Again when it has more connections, and before and after it asks a pool that has a maximum for one. False
  // if there is nothing to watch.
  bool add(const TransactionId& id, std::span<const std::shared_ptr<RmConnection>> connections,
           AbortVictim abort_victim, const Resource* awaited_pool = nullptr);
  // Before its vote. On return it is not being aborted as a victim, and never will be.
  void remove(const TransactionId& id);

  // One at a time. False if no look is wanted until start_looking() is called again.
  bool look();
  // Not during a look.
  base::Duration time_to_next_look() const;
  // Takes this process's connections out of the log. Not during a look.
  void withdraw();
  // The same for an incarnation that has died. Throws std::runtime_error.
  void withdraw(const Uuid& incarnation);

 private:
  // Only of the pools that have a maximum.
  struct PoolUse {
    std::vector<std::string> held;
    std::string awaited;
  };

  struct Entry {
    base::Instant since;
    ThreadNumber thread;
    std::vector<Session> sessions;
    AbortVictim abort_victim;
    PoolUse pools;
    bool can_close_cycle = false;  // or else it is known only in case it queues behind one
    bool has_queued = false;       // behind a deadlock
    // If it was in line for a victim's locks: it is rolled back when it goes where that victim waited.
    std::shared_ptr<const Deadlock> predecessor;

    bool is_among(const std::set<Session>& some) const;
  };

  using Entries = std::map<TransactionId, Entry>;
  using News = std::vector<base::Diagnostic>;

  struct Posting {
    std::string bytes;
    int looks_unchanged = 0;
  };

  WaitsSnapshot take_snapshot();
  void add_waits(WaitsSnapshot& snapshot, const std::string& resource);
  void add_pool_waits(WaitsSnapshot& snapshot, const std::map<TransactionId, PoolUse>& uses);
  void exchange(WaitsSnapshot& snapshot);

  // These need the mutex. Only a transaction that was there at `seen` can be known by its sessions.
  void line_up(const Deadlock& deadlock, base::Instant seen);
  void resolve(const Deadlock& deadlock, base::Instant seen, News& news);
  void stop_repetition(Entries::iterator entry, News& news);
  void sacrifice(Entries::iterator entry, const std::string& cycle, Turns::Ending ending, News& news);

  const Surroundings with_;
  Turns turns_;

  std::mutex mutex_;
  Entries entries_;
  bool is_looking_ = false;

  // For look().
  WaitsSnapshot last_;
  bool is_hurried_ = false;
  std::uint64_t postings_ = 0;
  std::string posted_as_;
  std::map<std::string, Posting> others_;
};

}  // namespace flextx::tm::deadlock
