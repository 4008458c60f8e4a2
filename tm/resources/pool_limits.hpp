#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <set>
#include <vector>

#include "base/clock.hpp"

namespace flextx::tm {

// Decides who may take a connection from the pools that have a maximum, so that their borrowers cannot
// deadlock. Thread-safe.
//
// A borrower may ask for one connection from each pool, in any order. So this is the banker's algorithm: a
// pool gives out its last connection only if some borrower then has one from every pool that is full. That
// borrower can finish, and after it so can each of the others.
//
// It cannot finish while it waits for a row that another borrower has locked, and that one may be waiting
// here. So once borrowers are seen to take two pools in opposite orders, those pools admit no more borrowers
// together than each can serve. Then nobody who has begun has to wait.
class PoolLimits {
 public:
  struct Pool {
    const std::size_t size;
    std::size_t taken = 0;
    std::set<const Pool*> asked_next;  // by a borrower of this one
    std::vector<const Pool*> opposed;  // those of them that have this one in theirs
  };

  struct Borrower {
    std::uint64_t id = 0;  // zero for one that will ask no other pool
    const std::atomic<bool>* is_cancelled = nullptr;
  };

  explicit PoolLimits(base::Clock& clock) : clock_(clock) {}

  // Returns the id to give it back under, or zero after `patience` or a cancellation. Those who hold a
  // connection are served first, and the others in the order of their coming. `on_wait` is called if there is
  // a wait.
  std::uint64_t take(Pool& pool, Borrower borrower, base::Duration patience,
                     const std::function<void()>& on_wait);
  void give_back(Pool& pool, std::uint64_t borrower);

 private:
  struct Waiter {
    Pool& pool;
    std::uint64_t borrower;
    bool is_served = false;
    std::condition_variable served;
  };

  void note_order(Pool& pool, std::uint64_t borrower);
  std::ptrdiff_t room_among_opposed(const Pool& pool) const;
  bool may_take(const Pool& pool, std::uint64_t borrower) const;
  void serve();

  base::Clock& clock_;
  std::mutex mutex_;
  std::map<std::uint64_t, std::vector<Pool*>> holders_;
  std::vector<const Pool*> full_;
  std::list<Waiter*> holding_waiters_;
  std::list<Waiter*> new_waiters_;
  std::uint64_t last_made_id_ = 0;  // counts down, where transactions' ids count up
};

}  // namespace flextx::tm
