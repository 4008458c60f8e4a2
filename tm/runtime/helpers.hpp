#pragma once

#include <condition_variable>
#include <list>
#include <memory>
#include <mutex>
#include <set>

#include "base/threads.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm {

struct Coordinator;

// The prepared branches that some resources need in order to order commits; see xa::CommitOrder. Thread-safe.
//
// A helper is a branch of this incarnation that never gets a decision. So if the process dies, recovery rolls
// it back, and does so only once none of the incarnation's transactions can be decided any more.
class Helpers {
 public:
  // A server remembers each transaction, and keeps its old rows, for as long as a helper that saw it stays.
  static constexpr base::Duration longest_service{100};
  static constexpr int most_votes = 100;

  struct Helper {
    std::string resource;
    TransactionId id;
    std::int64_t number;
  };

  // The helper stays for as long as there is one of these.
  using Lease = std::shared_ptr<const Helper>;

  explicit Helpers(Coordinator& coordinator) : coordinator_(coordinator) {}

  // For a transaction that is about to vote there. Throws std::runtime_error.
  Lease lease(const std::string& resource, const TransactionId& voter);
  // For a transaction whose decision may still land.
  void keep_until_settled(Lease lease, const TransactionId& transaction);
  // When the last transaction has ended, and the background takes no more steps.
  void stop();

 private:
  struct Entry {
    Lease helper;
    base::Instant since;
    int votes = 0;
    bool is_retired = false;
  };

  Lease make(const std::string& resource);
  void end(const Helper& helper);
  void schedule_sweep();
  void sweep();

  Coordinator& coordinator_;
  std::mutex mutex_;
  std::condition_variable made_;
  std::list<Entry> entries_;
  std::set<std::string> making_;  // for these resources
  std::vector<std::pair<Lease, TransactionId>> unsettled_;
  std::optional<base::Timers::Timer> timer_;  // until its sweep has ended
  bool has_stopped_ = false;
};

}  // namespace flextx::tm
