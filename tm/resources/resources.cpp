#include "tm/resources/resources.hpp"

#include <algorithm>
#include <exception>
#include <map>
#include <set>
#include <tuple>

#include "base/process.hpp"
#include "base/scope.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t most_idle_connections = 64;

struct ThreadConnections : std::map<int, std::shared_ptr<RmConnection>> {
  std::set<int> closed;
};

// A foreign switch knows a resource by its rmid for the life of the process, whichever manager calls.
int foreign_rmid(const ResourceSettings& settings) {
  struct Known {
    std::mutex mutex;
    std::map<std::tuple<const xa_switch_t*, std::string, std::string>, int> rmids;
  };
  // The child of a fork counts on from here. The switch may still take its parent's rmids for open, and they
  // may stand for other resources.
  static std::atomic<int> next = 0;
  auto& known = base::per_process<Known>();
  const std::lock_guard lock(known.mutex);
  const auto [entry, is_new] =
      known.rmids.try_emplace({settings.driver.entries, settings.name, settings.open_info});
  if (is_new) entry->second = next++;
  return entry->second;
}

}  // namespace

Resource::Resource(ResourceSettings settings, const xa::Limits& limits)
    : settings_(std::move(settings)),
      limits_(limits),
      foreign_rmid_(settings_.driver.reserve ? 0 : foreign_rmid(settings_)) {
  limits_.must_prepare = !settings_.is_logical && !settings_.holds_log;
  limits_.checks_at_once = settings_.is_logical;
}

std::shared_ptr<RmConnection> Resource::new_connection() const {
  if (const auto& reserve = settings_.driver.reserve) {
    return std::make_shared<RmConnection>(settings_, reserve(settings_.open_info, limits_));
  }
  std::shared_ptr<RmConnection>& connection = base::per_thread<ThreadConnections>()[foreign_rmid_];
  if (!connection) connection = std::make_shared<RmConnection>(settings_, xa::Connection{foreign_rmid_});
  return connection;
}

std::shared_ptr<RmConnection> Resource::borrow(Pool pool) {
  if (!settings_.driver.reserve) return new_connection();
  std::shared_ptr<RmConnection> connection;
  if (const std::lock_guard lock(mutex_); !idle(pool).empty()) {
    connection = std::move(idle(pool).back());
    idle(pool).pop_back();
  }
  if (!connection) connection = new_connection();
  return {connection.get(),
          [this, pool, connection](RmConnection*) mutable { give_back(pool, std::move(connection)); }};
}

void Resource::give_back(Pool pool, std::shared_ptr<RmConnection> connection) {
  // After a failed call the connection may be in any state, and could fail every later borrower.
  if (!connection->is_open() || !connection->error().empty() || connection->holds_prepared_branch()) return;
  const std::lock_guard lock(mutex_);
  if (idle(pool).size() < most_idle_connections) idle(pool).push_back(std::move(connection));
}

void Resource::close_idle(Pool pool) {
  Connections closing;  // outlives the lock
  const std::lock_guard lock(mutex_);
  closing.swap(idle(pool));
}

RmConnection* thread_connection(int rmid) {
  const auto& connections = base::per_thread<ThreadConnections>();
  const auto found = connections.find(rmid);
  return found == connections.end() ? nullptr : found->second.get();
}

bool has_closed_thread_connection(int rmid) {
  return base::per_thread<ThreadConnections>().closed.contains(rmid);
}

void close_thread_connections() {
  auto& connections = base::per_thread<ThreadConnections>();
  const auto unused = [](const auto& entry) { return entry.second.use_count() == 1; };
  std::exception_ptr first_failure;
  for (const auto& entry : connections) {
    try {
      if (!unused(entry)) continue;
      connections.closed.insert(entry.first);
      entry.second->close();
    } catch (const xa::Failure&) {
      if (!first_failure) first_failure = std::current_exception();
    }
  }
  std::erase_if(connections, unused);
  if (first_failure) std::rethrow_exception(first_failure);
}

Resources::Resources(const std::vector<ResourceSettings>& settings, const xa::Limits& limits,
                     base::Clock& clock, base::Timers& timers)
    : server_wait_(limits.server_wait), clock_(clock), timers_(timers) {
  for (const ResourceSettings& resource : settings) all_.emplace_back(resource, limits);
}

Resource* Resources::find(std::string_view name) {
  const auto found = std::ranges::find(all_, name, &Resource::name);
  return found == all_.end() ? nullptr : &*found;
}

void Resources::within_server_wait(RmConnection& connection, const std::function<void()>& statements,
                                   base::Duration more) {
  connection.refresh();
  connection.open();
  xa::Cancel* const cancel = connection.capabilities().cancel;
  if (!connection.traits().has_server || cancel == nullptr) return statements();
  const base::Timers::Timer timer =
      timers_.set_timer(clock_.now() + server_wait_ + more, [cancel] { cancel->sever(); });
  const base::Defer cancel_timer([&] { timers_.cancel_timer(timer); });
  statements();
}

void Resources::require_markers(RmConnection& connection) {
  Resource& resource = *find(connection.name());
  if (resource.has_markers) return;
  within_server_wait(connection, [&] { connection.database().markers().require_table(); });
  resource.has_markers = true;
}

void Resources::erase_markers(const std::string& resource, std::span<const std::string> keys) {
  constexpr std::size_t keys_in_a_statement = 500;
  const std::shared_ptr<RmConnection> connection = find(resource)->borrow(Resource::Pool::coordinator);
  while (!keys.empty()) {
    const auto some = keys.first(std::min(keys.size(), keys_in_a_statement));
    within_server_wait(*connection, [&] { connection->database().markers().erase(some); });
    keys = keys.subspan(some.size());
  }
}

}  // namespace flextx::tm
