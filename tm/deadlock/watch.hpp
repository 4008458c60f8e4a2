#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <span>

#include "tm/deadlock/cycles.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm::deadlock {

// Watches this process's transactions that are at work on several servers. It asks the servers nothing until
// one has lasted a while. If one waits, its sessions are posted in the log for the other processes. They all
// choose the same victim, and the one that has it rolls it back. Thread-safe.
class Watch {
 public:
  using AbortVictim = std::function<void(const std::string& cycle)>;

  // A server may refresh its list of transactions only after 100 ms without a reader, so all processes look
  // at the same multiples of this on the clock.
  static constexpr base::Duration interval{250};

  struct Surroundings {
    Resources& resources;
    DecisionLog& log;
    base::Clock& clock;
    base::Diagnostics report;
    std::atomic<std::uint64_t>& victims;  // counts them
    std::function<void()> start_looking;  // has a thread call look(), for as long as that returns true
  };

  explicit Watch(Surroundings surroundings) : with_(std::move(surroundings)) {}

  // Again when it has more connections, and before it asks a pool that has a maximum for one. False if there
  // is nothing to watch.
  bool add(const TransactionId& id, std::span<const std::shared_ptr<RmConnection>> connections,
           AbortVictim abort_victim, const Resource* awaited_pool = nullptr);
  // Before its vote. On return it is not being aborted as a victim, and never will be.
  void remove(const TransactionId& id);

  // One at a time. False if no look is wanted until start_looking() is called again.
  bool look();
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
    std::vector<Session> sessions;
    AbortVictim abort_victim;
    PoolUse pools;
  };

  struct Posting {
    std::string bytes;
    int looks_unchanged = 0;
  };

  WaitsSnapshot take_snapshot();
  void add_waits(WaitsSnapshot& snapshot, const std::string& resource);
  void add_pool_waits(WaitsSnapshot& snapshot, const std::map<TransactionId, PoolUse>& uses);
  void exchange(WaitsSnapshot& snapshot);

  const Surroundings with_;

  std::mutex mutex_;
  std::map<TransactionId, Entry> entries_;
  bool is_looking_ = false;

  // For look().
  WaitsSnapshot last_;
  std::uint64_t postings_ = 0;
  std::string posted_as_;
  std::map<std::string, Posting> others_;
};

}  // namespace flextx::tm::deadlock
