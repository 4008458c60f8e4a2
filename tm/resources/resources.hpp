#pragma once

#include <atomic>
#include <deque>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <vector>

#include "base/threads.hpp"
#include "tm/resources/gate.hpp"
#include "tm/resources/pool.hpp"

namespace flextx::tm {

// A configured resource, and the source of connections to it. Thread-safe.
//
// A built-in adapter's connections can move between threads. A foreign switch keeps its state by thread, so
// each thread has one connection to it, which lasts until close_thread_connections() or the end of the
// thread.
class Resource {
 public:
  // flextx does not work on connections whose settings the application may have changed. Its own go past a
  // pooler, if they can.
  enum class Pool { application, coordinator };

  // A resource whose pool has a maximum needs `pool_limits`.
  Resource(ResourceSettings settings, const xa::Limits& limits, base::Clock& clock = base::system_clock(),
           PoolLimits* pool_limits = nullptr);

  const ResourceSettings& settings() const { return settings_; }

  const std::string& name() const { return settings_.name; }
  const xa_switch_t& entries() const { return *settings_.driver.entries; }
  bool is_logical() const { return settings_.is_logical; }
  // By a program, while it ran.
  bool is_added() const { return !settings_.definition.empty(); }
  // None for a foreign switch.
  std::optional<sql::Dialect::Family> family() const { return settings_.driver.family; }
  const xa::Traits& traits() const { return settings_.driver.traits; }

  // The connection may not be open yet.
  std::shared_ptr<RmConnection> new_connection() const;
  // The same, but past the resource's pooler if there is a way.
  std::shared_ptr<RmConnection> new_direct_connection() const;
  // Goes back to the pool with its last owner, who must not outlive this object. Throws xa::Failure, with a
  // code of conflict, if the application's pool has none in time.
  std::shared_ptr<RmConnection> borrow(Pool pool, PoolLimits::Borrower borrower = {});
  // For a look at every resource in turn. There may be thousands of added ones, so theirs are not kept.
  std::shared_ptr<RmConnection> borrow_to_scan() {
    return is_added() ? new_direct_connection() : borrow(Pool::coordinator);
  }
  ConnectionPool& pool(Pool which) {
    return which == Pool::application ? for_application_ : for_coordinator_;
  }
  // An open connection that works on the application's own handle. Throws xa::Failure.
  std::shared_ptr<RmConnection> adopt(void* handle);
  // Whether a transaction has a connection from its pool, or from adopt().
  bool is_in_use() const { return adopted_ > 0 || for_application_.figures().in_use > 0; }

  // Whether flextx_steps was there when it was last used.
  std::atomic<bool> has_markers = false;
  std::atomic<bool> has_incarnation_marker = false;
  std::atomic<bool> is_prepared_to_order = false;  // see xa::CommitOrder
  Gate gate;

 private:
  std::string identity(const std::optional<std::string>& stale);

  const ResourceSettings settings_;
  xa::Limits limits_;
  const int foreign_rmid_;

  ConnectionPool for_application_;
  ConnectionPool for_coordinator_;
  std::atomic<int> adopted_ = 0;

  std::mutex identity_mutex_;  // held across I/O, so that many who adopt at once make one connection
  std::optional<std::string> identity_;
};

// The calling thread's connection to a foreign switch, or null.
RmConnection* thread_connection(int rmid);
// Whether the calling thread has had one, and closed it.
bool has_closed_thread_connection(int rmid);
// Closes the calling thread's idle connections to foreign switches. Throws the first xa::Failure.
void close_thread_connections();

// A manager's resources. Thread-safe.
class Resources {
 public:
  Resources(const std::vector<ResourceSettings>& settings, const xa::Limits& limits, base::Clock& clock,
            base::Timers& timers);

  using List = std::vector<std::reference_wrapper<Resource>>;

  // In the order of the configuration.
  List configured() { return {configured_.begin(), configured_.end()}; }
  // Those, and then the ones that have been added and not removed.
  List all();
  bool has(std::string_view name);
  // Null if there never was one of that name. One that has been removed is still found, for those at work on
  // it.
  Resource* find(std::string_view name);
  void add(ResourceSettings settings);
  void remove(const std::string& name);
  base::Duration server_wait() const { return server_wait_; }

  // Runs flextx's own statements outside a transaction. The connection is cut if they take longer than
  // server_wait() and `more` together.
  void within_server_wait(RmConnection& connection, const std::function<void()>& statements,
                          base::Duration more = {});
  // Creates flextx_steps if it is missing, on a connection that is not in a branch. Throws xa::Failure.
  void require_markers(RmConnection& connection);
  // Throws xa::Failure.
  void erase_markers(const std::string& resource, std::span<const std::string> keys);

 private:
  const base::Duration server_wait_;
  base::Clock& clock_;
  base::Timers& timers_;
  const xa::Limits limits_;
  PoolLimits pool_limits_;
  std::deque<Resource> configured_;

  struct Added {
    Resource* resource;
    bool is_removed = false;
  };

  std::shared_mutex mutex_;
  std::deque<Resource> ever_added_;
  std::map<std::string, Added, std::less<>> added_;
};

}  // namespace flextx::tm
