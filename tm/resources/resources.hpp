#pragma once

#include <atomic>
#include <deque>
#include <memory>
#include <mutex>
#include <vector>

#include "base/threads.hpp"
#include "tm/resources/gate.hpp"
#include "tm/resources/rm_connection.hpp"

namespace flextx::tm {

// A configured resource, and the source of connections to it. Thread-safe.
//
// A built-in adapter's connections can move between threads. A foreign switch keeps its state by thread, so
// each thread has one connection to it, which lasts until close_thread_connections() or the end of the
// thread.
class Resource {
 public:
  // flextx does not work on connections whose settings the application may have changed.
  enum class Pool { application, coordinator };

  Resource(ResourceSettings settings, const xa::Limits& limits);

  const std::string& name() const { return settings_.name; }
  const xa_switch_t& entries() const { return *settings_.driver.entries; }
  bool is_logical() const { return settings_.is_logical; }
  // None for a foreign switch.
  std::optional<sql::Dialect::Family> family() const { return settings_.driver.family; }
  const xa::Traits& traits() const { return settings_.driver.traits; }

  // The connection may not be open yet.
  std::shared_ptr<RmConnection> new_connection() const;
  // Goes back to the pool with its last owner, who must not outlive this object.
  std::shared_ptr<RmConnection> borrow(Pool pool);
  void close_idle(Pool pool);

  // Whether flextx_steps was there when it was last used.
  std::atomic<bool> has_markers = false;
  std::atomic<bool> has_incarnation_marker = false;
  Gate gate;

 private:
  using Connections = std::vector<std::shared_ptr<RmConnection>>;

  Connections& idle(Pool pool) {
    return pool == Pool::application ? idle_for_application_ : idle_for_coordinator_;
  }
  void give_back(Pool pool, std::shared_ptr<RmConnection> connection);

  const ResourceSettings settings_;
  xa::Limits limits_;
  const int foreign_rmid_;

  std::mutex mutex_;
  Connections idle_for_application_;
  Connections idle_for_coordinator_;
};

// The calling thread's connection to a foreign switch, or null.
RmConnection* thread_connection(int rmid);
// Whether the calling thread has had one, and closed it.
bool has_closed_thread_connection(int rmid);
// Closes the calling thread's idle connections to foreign switches. Throws the first xa::Failure.
void close_thread_connections();

// A manager's resources, in the order of its configuration. Thread-safe.
class Resources {
 public:
  Resources(const std::vector<ResourceSettings>& settings, const xa::Limits& limits, base::Clock& clock,
            base::Timers& timers);

  std::deque<Resource>& all() { return all_; }
  const std::deque<Resource>& all() const { return all_; }
  // Null if there is none of that name.
  Resource* find(std::string_view name);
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
  std::deque<Resource> all_;
};

}  // namespace flextx::tm
