#pragma once

#include <functional>

#include "tm/runtime/transaction.hpp"

namespace flextx::tm {

// Opens transactions that see each of the log's transactions in all their resources or in none. Thread-safe.
//
// A barrier holds new decisions back. The branches that have a decision are awaited, and then each resource
// fixes its view. That is consistent if the barrier has held throughout, which is checked last.
class Snapshots {
 public:
  // How long one try waits for decided branches, with the writers held back.
  static constexpr base::Duration longest_drain{250};
  // How long it may hold them back in all.
  static constexpr base::Duration longest_hold{5000};

  // Another try may do better.
  class Obstacle : public std::runtime_error {
   public:
    using std::runtime_error::runtime_error;
  };

  // What a backup does while the barrier is up.
  struct Held {
    Transaction& transaction;
    const StoredPlans& plans;
    std::function<void()> renew;  // to be called all the time; it costs nothing unless the lease is due
  };

  struct Request {
    std::vector<std::shared_ptr<RmConnection>> connections;  // outside a branch
    base::Duration timeout{};                                // of the transaction; zero for none
    Transaction::Options options{.isolation = Isolation::snapshot, .is_read_only = true};
    // It may be called for several tries, of which only the last counts. Any exception but an Obstacle ends
    // them.
    std::function<void(const Held&)> while_held;
    bool awaits_prepared_steps = false;  // even those of a plan that has no decision
  };

  explicit Snapshots(Coordinator& coordinator) : coordinator_(coordinator), turn_(coordinator.clock) {}

  // Tries for as long as a wait for a lock may last. Throws xa::Failure: with XAER_INVAL if another try would
  // not help, and with a code of conflict if something stays in the way.
  std::shared_ptr<Transaction> open(Request request);

 private:
  class Opening;

  Coordinator& coordinator_;
  base::IoMutex turn_;
  base::Instant next_turn_{};  // the writers get as much time as the last barrier took from them
};

}  // namespace flextx::tm
