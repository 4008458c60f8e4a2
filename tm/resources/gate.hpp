#pragma once

#include <condition_variable>
#include <map>
#include <mutex>
#include <optional>

#include "base/clock.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm {

// Keeps this process's work on one resource from overtaking a branch that has to be replayed there.
//
// A branch that is not prepared loses its locks with its connection, and nobody learns of that at once. So a
// transaction that has done its work waits for the branches that were then between logical prepare and
// commit. If one has been lost at any time since it began, it may have seen the data without that one, and
// rolls back. Thread-safe.
class Gate {
 public:
  using Epoch = std::uint64_t;  // how often a branch has been lost
  using Place = std::uint64_t;  // in the order of this process's commits

  // Before a transaction's work. Waits until nothing is owed; empty if the deadline comes first.
  std::optional<Epoch> admit(base::Clock& clock, base::Instant deadline);
  // After its work. False if it must not commit.
  bool await_turn(Epoch admitted, base::Clock& clock, base::Instant deadline);
  // Right after that, for a branch that will prepare logically.
  Place enter(const TransactionId& id);
  // lose() and leave() do nothing to a transaction that is not inside.
  void lose(const TransactionId& id);
  void leave(const TransactionId& id);

  bool is_empty() const;
  // Whether no earlier one is inside.
  bool is_next(const TransactionId& id) const;
  // Whether incarnations that have ended may have branches to replay. So it is until recovery has looked.
  void set_backlog(bool has_backlog);
  void note_replay();

 private:
  struct Occupant {
    TransactionId id;
    bool is_lost = false;
  };

  std::map<Place, Occupant>::iterator find(const TransactionId& id);

  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::map<Place, Occupant> inside_;
  Place last_place_ = 0;
  std::size_t lost_ = 0;
  Epoch epoch_ = 0;
  bool has_backlog_ = true;
};

}  // namespace flextx::tm
