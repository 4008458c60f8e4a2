#include "tm/resources/pool_limits.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

constexpr base::Duration time_to_notice_cancellation(200);

bool has_pool(const auto& pools, const PoolLimits::Pool* pool) {
  return std::ranges::find(pools, pool) != pools.end();
}

}  // namespace

std::uint64_t PoolLimits::take(Pool& pool, Borrower borrower, base::Duration patience,
                               const std::function<void()>& on_wait) {
  std::unique_lock lock(mutex_);
  Waiter waiter{pool, borrower.id != 0 ? borrower.id : --last_made_id_};
  const bool holds_others = holders_.contains(waiter.borrower);
  if (holds_others) note_order(pool, waiter.borrower);
  std::list<Waiter*>& queue = holds_others ? holding_waiters_ : new_waiters_;
  const auto place = queue.insert(queue.end(), &waiter);
  serve();
  if (waiter.is_served) return waiter.borrower;

  on_wait();
  // Those who were admitted before the opposite orders were seen may be in a deadlock that runs through a row
  // lock. They give up in time for the queue behind them to be served.
  if (holds_others && room_among_opposed(pool) < 0) patience /= 2;
  const base::Instant deadline = clock_.now() + patience;
  while (!waiter.is_served) {
    if (clock_.now() >= deadline || (borrower.is_cancelled != nullptr && *borrower.is_cancelled)) {
      queue.erase(place);
      return 0;
    }
    clock_.wait_until(waiter.served, lock, std::min(deadline, clock_.now() + time_to_notice_cancellation));
  }
  return waiter.borrower;
}

void PoolLimits::give_back(Pool& pool, std::uint64_t borrower) {
  const std::lock_guard lock(mutex_);
  if (pool.taken-- == pool.size) std::erase(full_, &pool);
  std::vector<Pool*>& held = holders_.at(borrower);
  held.erase(std::ranges::find(held, &pool));
  if (held.empty()) holders_.erase(borrower);
  serve();
}

void PoolLimits::note_order(Pool& pool, std::uint64_t borrower) {
  for (Pool* const held : holders_.at(borrower)) {
    if (held == &pool || !held->asked_next.insert(&pool).second || !pool.asked_next.contains(held)) continue;
    held->opposed.push_back(&pool);
    pool.opposed.push_back(held);
  }
}

// How many more borrowers a pool and those opposed to it could all serve.
std::ptrdiff_t PoolLimits::room_among_opposed(const Pool& pool) const {
  if (pool.opposed.empty()) return 1;
  std::size_t least = pool.size;
  for (const Pool* const other : pool.opposed) least = std::min(least, other->size);
  const auto is_among = [&](const Pool* held) { return held == &pool || has_pool(pool.opposed, held); };
  return static_cast<std::ptrdiff_t>(least) - std::ranges::count_if(holders_, [&](const auto& holder) {
           return std::ranges::any_of(holder.second, is_among);
         });
}

bool PoolLimits::may_take(const Pool& pool, std::uint64_t borrower) const {
  if (pool.taken == pool.size || (!holders_.contains(borrower) && room_among_opposed(pool) <= 0))
    return false;
  if (pool.taken + 1 < pool.size || full_.empty()) return true;
  return std::ranges::any_of(holders_, [&](const auto& holder) {
    const auto holds = [&](const Pool* one) { return has_pool(holder.second, one); };
    return (holder.first == borrower || holds(&pool)) && std::ranges::all_of(full_, holds);
  });
}

void PoolLimits::serve() {
  std::vector<const Pool*> closed;  // to newcomers, who are all alike
  for (std::list<Waiter*>* const queue : {&holding_waiters_, &new_waiters_}) {
    queue->remove_if([&](Waiter* waiter) {
      Pool& pool = waiter->pool;
      if (has_pool(closed, &pool)) return false;
      if (!may_take(pool, waiter->borrower)) {
        if (queue == &new_waiters_) closed.push_back(&pool);
        return false;
      }
      if (++pool.taken == pool.size) full_.push_back(&pool);
      holders_[waiter->borrower].push_back(&pool);
      waiter->is_served = true;
      waiter->served.notify_one();
      return true;
    });
  }
}

}  // namespace flextx::tm
