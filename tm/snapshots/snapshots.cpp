#include "tm/snapshots/snapshots.hpp"

#include <algorithm>

#include "base/barrier_file.hpp"
#include "base/scope.hpp"
#include "tm/snapshots/barriers.hpp"
#include "tm/snapshots/undelivered.hpp"

namespace flextx::tm {
namespace {

using Obstacle = Snapshots::Obstacle;

// Makes an obstacle of any failure but a refusal.
template <class Work>
auto or_obstacle(Work work) try {
  return work();
} catch (const std::runtime_error& error) {
  if (xa::code_of(error) == xa::Code::invalid) throw;
  throw Obstacle(error.what());
}

std::vector<Resource*> resources_of(Coordinator& coordinator, const Snapshots::Request& request) {
  std::vector<Resource*> resources;
  resources.reserve(request.connections.size());
  for (const auto& connection : request.connections) {
    if (connection->capabilities().snapshots == nullptr)
      throw xa::Failure(xa::Code::invalid, connection->name() +
                                               ": it cannot be part of a snapshot, as flextx does not "
                                               "know how it isolates; give it a url instead of a switch");
    resources.push_back(coordinator.find(connection->name()));
    if (resources.back()->settings().has_only_pooler())
      throw xa::Failure(xa::Code::invalid,
                        connection->name() +
                            ": it cannot be part of a snapshot or a backup, as the writers that "
                            "are held back could take all of its pooler's sessions; give it a direct_url");
  }
  return resources;
}

// A lone writer logs nothing, so the log's barrier does not stop it. If it has read another resource, it must
// not be seen without what it read. So it is stopped in that resource, unless no view is fixed after that
// one's.
std::vector<Resource*> where_readers_are_stopped(std::vector<Resource*> resources,
                                                 const Snapshots::Request& request) {
  if (!resources.empty() && (!request.while_held || resources.size() == 1)) resources.pop_back();
  std::erase_if(resources, [](const Resource* resource) { return !resource->traits().tells_readers; });
  return resources;
}

}  // namespace

class Snapshots::Opening {
 public:
  Opening(Snapshots& owner, const Request& request)
      : owner_(owner),
        coordinator_(owner.coordinator_),
        clock_(coordinator_.clock),
        request_(request),
        resources_(resources_of(coordinator_, request)),
        stops_readers_in_(where_readers_are_stopped(resources_, request)),
        undelivered_(coordinator_, resources_, request.awaits_prepared_steps) {}

  std::shared_ptr<Transaction> run() {
    constexpr base::Duration longest_pause(1000);
    const base::Duration timeout = request_.timeout.count() > 0 ? request_.timeout : coordinator_.lock_wait;
    const base::Instant deadline = clock_.now() + std::min(timeout, coordinator_.lock_wait);
    const base::Defer release_unused([this] {
      for (const auto& connection : request_.connections) connection->release_session();
    });
    for (base::Duration pause(5);; pause = std::min(2 * pause, longest_pause)) {
      connect();
      try {
        await_undelivered(deadline);
        const std::uint64_t connections = connections_made();
        std::shared_ptr<Transaction> transaction = try_behind_barrier();
        // A failover after the scan can bring back a branch that had committed.
        if (connections_made() != connections) throw Obstacle("a connection was lost while it opened");
        // A server may refresh what that needs to know only when nobody has asked it for a while.
        pause = std::max(pause, longest_pause / 4);
        or_obstacle([this] { undelivered_.require_confirmed(); });
        return transaction;
      } catch (const Obstacle& obstacle) {
        if (clock_.now() + pause >= deadline)
          throw xa::Failure(xa::Code::rb_timeout,
                            "no consistent snapshot can be had: " + std::string(obstacle.what()));
      }
      coordinator_.background.wake_recovery();
      clock_.sleep(pause);
    }
  }

 private:
  void connect() const {
    for (const auto& connection : request_.connections) {
      try {
        coordinator_.resources.within_server_wait(
            *connection, [&] { connection->capabilities().snapshots->prepare_for_snapshot(); });
      } catch (const xa::Failure& failure) {
        throw with_name(connection->name(), failure);
      }
    }
  }

  std::uint64_t connections_made() const {
    std::uint64_t sum = 0;
    for (const auto& connection : request_.connections) {
      if (const xa::CommitOrder* const order = connection->capabilities().commit_order)
        sum += order->connections_made();
    }
    return sum;
  }

  // What was in the way of the last try is awaited with the writers going on.
  void await_undelivered(base::Instant deadline) {
    constexpr base::Duration time_between_looks(20);
    while (!undelivered_.is_empty()) {
      if (clock_.now() >= deadline) throw Obstacle(undelivered_.describe());
      clock_.sleep(time_between_looks);
      or_obstacle([this] { undelivered_.look_again_at_same(); });
    }
  }

  std::shared_ptr<Transaction> try_behind_barrier() {
    const std::lock_guard turn(owner_.turn_);
    if (const auto rest = std::chrono::floor<base::Duration>(owner_.next_turn_ - clock_.now());
        rest.count() > 0)
      clock_.sleep(rest);
    const std::vector<Uuid> long_dead = or_obstacle([this] { return dead_of_first_release(); });
    const base::Defer make_way([this] {
      owner_.next_turn_ = std::min(clock_.now() + (clock_.now() - raised_at_), clock_.now() + longest_drain);
    });
    raised_at_ = clock_.now();
    Barriers barriers = or_obstacle([this] { return Barriers(coordinator_, stops_readers_in_); });
    or_obstacle([&] { barriers.raise(); });
    raised_at_ = clock_.now();
    for (renew(barriers);;) {
      or_obstacle([&] { refuse_first_release(long_dead); });
      drain(barriers);
      require_handles();
      std::shared_ptr<Transaction> transaction = or_obstacle([this] { return fix_views(); });
      const bool was_quiet = do_while_held(barriers, *transaction);
      or_obstacle([&] { refuse_first_release(long_dead); });
      if (renew(barriers) && was_quiet) return transaction;
      require_time_left();
    }
  }

  bool renew(Barriers& barriers) {
    renewed_at_ = clock_.now();
    return or_obstacle([&] { return barriers.renew(); });
  }

  void require_time_left() const {
    if (clock_.now() < raised_at_ + longest_drain) return;
    if (!undelivered_.is_empty()) throw Obstacle(undelivered_.describe());
    throw Obstacle(
        "the log keeps being written past its barrier, as by a program of release 1.0; upgrade any such");
  }

  // On return, every decision that the log had at the last renewal has been delivered.
  void drain(Barriers& barriers) {
    for (bool has_news = true;;) {
      try {
        or_obstacle([&] { has_news ? undelivered_.look() : undelivered_.check_progress(); });
        has_news = !renew(barriers);
      } catch (const Obstacle&) {
        if (renew(barriers)) throw;
        has_news = true;  // a file that is being written may look damaged
      }
      if (!has_news && undelivered_.is_empty()) return;
      require_time_left();
      if (!has_news) clock_.sleep(base::Duration(1));
    }
  }

  // One after another, since a branch may fix its view as it starts.
  std::shared_ptr<Transaction> fix_views() const {
    auto transaction = std::make_shared<Transaction>(coordinator_, request_.timeout, request_.options);
    for (const auto& connection : request_.connections) {
      try {
        transaction->enlist({&connection, 1});
        connection->capabilities().snapshots->open_snapshot();
      } catch (const xa::Failure& failure) {
        if (failure.code() == xa::Code::outside) throw xa::Failure(xa::Code::invalid, failure.what());
        throw std::runtime_error(with_name(connection->name(), failure.what()));
      }
    }
    transaction->enlist_no_more();
    return transaction;
  }

  // An application's own handle goes back to it with the first transaction that ends there.
  void require_handles() {
    if (std::exchange(has_fixed_views_, true) &&
        std::ranges::any_of(request_.connections, &RmConnection::is_adopted))
      throw xa::Failure(xa::Code::rb_transient,
                        "a commit came in between while the snapshot opened; begin again");
  }

  bool do_while_held(Barriers& barriers, Transaction& transaction) {
    if (!request_.while_held) return true;
    bool was_quiet = true;
    request_.while_held({transaction, undelivered_.plans(), [&] {
                           if (clock_.now() > raised_at_ + longest_hold)
                             throw Obstacle(
                                 "writers were held back for 5 seconds, and a dump had still not begun");
                           if (clock_.now() > renewed_at_ + (base::barrier_lease / 10))
                             was_quiet &= renew(barriers);
                         }});
    return was_quiet;
  }

  // The barrier of a table log holds release 1.0 too, and that of a directory notices it. But nothing stops
  // its lone writers.
  std::vector<Uuid> dead_of_first_release() const {
    if (stops_readers_in_.empty() ||
        std::ranges::none_of(coordinator_.log.other_incarnations(), is_of_first_release))
      return {};
    return coordinator_.log.dead_incarnations();
  }

  void refuse_first_release(const std::vector<Uuid>& long_dead) const {
    if (stops_readers_in_.empty()) return;
    for (const Uuid& other : coordinator_.log.other_incarnations()) {
      if (is_of_first_release(other) && std::ranges::count(long_dead, other) == 0)
        throw xa::Failure(xa::Code::invalid,
                          "a program of release 1.0 uses this log, and cannot be held back in " +
                              stops_readers_in_.front()->name() + "; upgrade it");
    }
  }

  Snapshots& owner_;
  Coordinator& coordinator_;
  base::Clock& clock_;
  const Request& request_;
  const std::vector<Resource*> resources_;
  const std::vector<Resource*> stops_readers_in_;
  Undelivered undelivered_;
  base::Instant raised_at_;
  base::Instant renewed_at_;
  bool has_fixed_views_ = false;
};

std::shared_ptr<Transaction> Snapshots::open(Request request) {
  std::ranges::stable_partition(request.connections,
                                [](const auto& connection) { return !connection->traits().tells_readers; });
  return Opening(*this, request).run();
}

}  // namespace flextx::tm
