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

Resource::Resource(ResourceSettings settings, const xa::Limits& limits, base::Clock& clock,
                   PoolLimits* pool_limits)
    : settings_(std::move(settings)),
      limits_(limits),
      foreign_rmid_(settings_.driver.reserve ? 0 : foreign_rmid(settings_)),
      for_application_([this] { return new_connection(); }, settings_.pool, clock, pool_limits),
      for_coordinator_([this] { return new_direct_connection(); }, {}, clock) {
  // The log's own branch commits in one phase, but a helper is prepared there too.
  limits_.must_prepare = !settings_.is_logical && (!settings_.holds_log || settings_.is_serializable);
  limits_.checks_at_once = settings_.is_logical;
  limits_.shares_sessions = settings_.shares_sessions;
  limits_.direct_url = settings_.direct_info;
}

std::shared_ptr<RmConnection> Resource::new_connection() const {
  if (const auto& reserve = settings_.driver.reserve) {
    return std::make_shared<RmConnection>(settings_, reserve(settings_.open_info, limits_));
  }
  std::shared_ptr<RmConnection>& connection = base::per_thread<ThreadConnections>()[foreign_rmid_];
  if (!connection) connection = std::make_shared<RmConnection>(settings_, xa::Connection{foreign_rmid_});
  return connection;
}

std::shared_ptr<RmConnection> Resource::new_direct_connection() const {
  if (settings_.direct_info.empty()) return new_connection();
  ResourceSettings settings = settings_;
  settings.open_info = settings_.direct_info;
  xa::Limits limits = limits_;
  limits.shares_sessions = false;
  limits.pooled_url = settings_.open_info;
  return std::make_shared<RmConnection>(std::move(settings),
                                        settings_.driver.reserve(settings_.direct_info, limits));
}

std::shared_ptr<RmConnection> Resource::borrow(Pool pool, PoolLimits::Borrower borrower) {
  if (!settings_.driver.reserve) return new_connection();
  if (auto connection = this->pool(pool).borrow(borrower)) return connection;
  throw xa::Failure(xa::Code::rb_transient, name() + ": no connection came free in its pool of " +
                                                std::to_string(settings_.pool.most) +
                                                "; try again, or raise pool.max or pool.wait");
}

std::shared_ptr<RmConnection> Resource::adopt(void* handle) {
  const auto open_as = [&](const std::string& expected) {
    auto connection = std::make_shared<RmConnection>(
        settings_, settings_.driver.adopt(settings_.open_info, limits_, handle, expected), true);
    connection->open();
    ++adopted_;
    return std::shared_ptr<RmConnection>(connection.get(), [this, connection](RmConnection*) mutable {
      connection.reset();
      --adopted_;
    });
  };
  const std::string known = identity(std::nullopt);
  try {
    return open_as(known);
  } catch (const xa::Failure&) {
    // The server may have been restarted or replaced since its identity was read.
    const std::string fresh = identity(known);
    if (fresh == known) throw;
    return open_as(fresh);
  }
}

// Asks again if what is known is `stale`.
std::string Resource::identity(const std::optional<std::string>& stale) {
  const std::lock_guard lock(identity_mutex_);
  if (!identity_ || identity_ == stale) {
    const std::shared_ptr<RmConnection> connection = new_connection();
    connection->open();
    identity_ = connection->database().identity();
  }
  return *identity_;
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
    : server_wait_(limits.server_wait), clock_(clock), timers_(timers), limits_(limits), pool_limits_(clock) {
  for (const ResourceSettings& resource : settings)
    configured_.emplace_back(resource, limits, clock, &pool_limits_);
}

Resources::List Resources::all() {
  List list = configured();
  const std::shared_lock lock(mutex_);
  for (const auto& [name, added] : added_) {
    if (!added.is_removed) list.emplace_back(*added.resource);
  }
  return list;
}

bool Resources::has(std::string_view name) {
  if (std::ranges::find(configured_, name, &Resource::name) != configured_.end()) return true;
  const std::shared_lock lock(mutex_);
  const auto found = added_.find(name);
  return found != added_.end() && !found->second.is_removed;
}

Resource* Resources::find(std::string_view name) {
  if (const auto found = std::ranges::find(configured_, name, &Resource::name); found != configured_.end())
    return &*found;
  const std::shared_lock lock(mutex_);
  const auto found = added_.find(name);
  return found == added_.end() ? nullptr : found->second.resource;
}

void Resources::add(ResourceSettings settings) {
  const std::lock_guard lock(mutex_);
  Resource& resource = ever_added_.emplace_back(std::move(settings), limits_, clock_, &pool_limits_);
  added_.insert_or_assign(resource.name(), Added{&resource});
}

void Resources::remove(const std::string& name) {
  std::unique_lock lock(mutex_);
  Added& added = added_.at(name);
  added.is_removed = true;
  Resource& resource = *added.resource;
  lock.unlock();
  resource.pool(Resource::Pool::application).close_idle();
  resource.pool(Resource::Pool::coordinator).close_idle();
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
