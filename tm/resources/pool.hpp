#pragma once

#include <deque>

#include "tm/resources/pool_limits.hpp"
#include "tm/resources/rm_connection.hpp"

namespace flextx::tm {

// Connections to one built-in resource, each lent to one borrower at a time. Thread-safe.
class ConnectionPool {
 public:
  using Connect = std::function<std::shared_ptr<RmConnection>()>;

  struct Figures {
    std::size_t idle;
    std::size_t in_use;
    std::size_t waiting;
    std::uint64_t waits;
    std::uint64_t timeouts;
  };

  // A pool that has a maximum needs `limits`. The connections that `connect` makes need not be open.
  ConnectionPool(Connect connect, const PoolSettings& settings, base::Clock& clock,
                 PoolLimits* limits = nullptr);

  // It comes back with its last owner, who must not outlive this object. Null if none came free in time.
  std::shared_ptr<RmConnection> borrow(PoolLimits::Borrower borrower = {});
  void close_idle();
  // Those that have been idle for too long.
  void close_expired();
  Figures figures() const;

 private:
  struct Idle {
    std::shared_ptr<RmConnection> connection;
    base::Instant since;
  };

  std::uint64_t await_turn(PoolLimits::Borrower borrower);
  std::shared_ptr<RmConnection> take();
  void give_back(std::shared_ptr<RmConnection> connection, std::uint64_t borrower);
  void close_idle_since(base::Instant latest);

  const Connect connect_;
  const PoolSettings settings_;
  base::Clock& clock_;
  PoolLimits* const limits_;  // null without a maximum
  PoolLimits::Pool limit_;

  std::atomic<std::size_t> in_use_ = 0;
  std::atomic<std::size_t> waiting_ = 0;
  std::atomic<std::uint64_t> waits_ = 0;
  std::atomic<std::uint64_t> timeouts_ = 0;

  mutable std::mutex mutex_;
  std::deque<Idle> idle_;  // the oldest first
};

}  // namespace flextx::tm
