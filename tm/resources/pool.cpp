#include "tm/resources/pool.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t most_idle_without_maximum = 64;

}  // namespace

ConnectionPool::ConnectionPool(Connect connect, const PoolSettings& settings, base::Clock& clock,
                               PoolLimits* limits)
    : connect_(std::move(connect)),
      settings_(settings),
      clock_(clock),
      limits_(settings.most > 0 ? limits : nullptr),
      limit_{settings.most} {}

std::shared_ptr<RmConnection> ConnectionPool::borrow(PoolLimits::Borrower borrower) {
  const std::uint64_t turn = limits_ != nullptr ? await_turn(borrower) : 0;
  if (limits_ != nullptr && turn == 0) return nullptr;
  ++in_use_;
  std::shared_ptr<RmConnection> connection;
  try {
    connection = take();
  } catch (const std::exception&) {
    give_back(nullptr, turn);
    throw;
  }
  return {connection.get(),
          [this, connection, turn](RmConnection*) mutable { give_back(std::move(connection), turn); }};
}

std::uint64_t ConnectionPool::await_turn(PoolLimits::Borrower borrower) {
  bool has_waited = false;
  const std::uint64_t turn = limits_->take(limit_, borrower, settings_.wait, [&] {
    has_waited = true;
    ++waits_;
    ++waiting_;
  });
  if (has_waited) --waiting_;
  if (turn == 0) ++timeouts_;
  return turn;
}

// The one that was used last, so that those which are not needed expire.
std::shared_ptr<RmConnection> ConnectionPool::take() {
  if (const std::lock_guard lock(mutex_); !idle_.empty()) {
    std::shared_ptr<RmConnection> connection = std::move(idle_.back().connection);
    idle_.pop_back();
    return connection;
  }
  return connect_();
}

void ConnectionPool::give_back(std::shared_ptr<RmConnection> connection, std::uint64_t borrower) {
  if (connection) connection->release_session();
  // After a failed call the connection may be in any state, and could fail every later borrower.
  if (connection && connection->is_open() && connection->error().empty() &&
      !connection->holds_prepared_branch() && connection->reset_session()) {
    const std::lock_guard lock(mutex_);
    if (limits_ != nullptr || idle_.size() < most_idle_without_maximum)
      idle_.push_back({std::move(connection), settings_.idle.count() > 0 ? clock_.now() : base::Instant()});
  }
  connection.reset();  // before another may be made in its place
  --in_use_;
  if (limits_ != nullptr) limits_->give_back(limit_, borrower);
}

void ConnectionPool::close_idle() { close_idle_since(base::Instant::max()); }

void ConnectionPool::close_expired() {
  if (settings_.idle.count() > 0) close_idle_since(clock_.now() - settings_.idle);
}

void ConnectionPool::close_idle_since(base::Instant latest) {
  std::vector<Idle> closing;  // outlives the lock
  const std::lock_guard lock(mutex_);
  for (; !idle_.empty() && idle_.front().since <= latest; idle_.pop_front())
    closing.push_back(std::move(idle_.front()));
}

ConnectionPool::Figures ConnectionPool::figures() const {
  const std::lock_guard lock(mutex_);
  return {idle_.size(), in_use_, waiting_, waits_, timeouts_};
}

}  // namespace flextx::tm
