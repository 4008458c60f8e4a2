#include "tx_api/connection_sets.hpp"

#include <algorithm>
#include <map>

#include "base/process.hpp"
#include "base/scope.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/diagnostics.hpp"

namespace flextx::api {

void ConnectionSets::refresh() const {
  for (const auto& set : sets_) {
    if (!set->is_lent) std::ranges::for_each(set->connections, &tm::RmConnection::refresh);
  }
}

const std::shared_ptr<ConnectionSets::ConnectionSet>& ConnectionSets::idle() {
  for (const auto& set : sets_) {
    if (!set->is_lent) return set;
  }
  auto set = std::make_shared<ConnectionSet>(engine_);
  // One that uses the logical log gives out no handle, so a TX program has no way to work on it.
  for (const tm::Resource& resource : engine_->coordinator().resources.configured()) {
    if (!resource.is_logical()) set->connections.emplace_back(resource.new_connection())->open();
  }
  return sets_.emplace_back(std::move(set));
}

std::shared_ptr<void> ConnectionSets::lend(const std::shared_ptr<ConnectionSet>& set) {
  set->is_lent = true;
  return {set.get(), [set](void*) { set->is_lent = false; }};
}

void ConnectionSets::note_handed_out(const tm::RmConnection& connection) {
  const auto is_it = [&](const auto& one) { return one.get() == &connection; };
  for (const auto& set : sets_) {
    const auto found = std::ranges::find_if(set->connections, is_it);
    if (found != set->connections.end() && std::ranges::none_of(set->handed_out, is_it))
      set->handed_out.push_back(*found);
  }
}

std::shared_ptr<tm::Engine> shared_engine(const base::Path& configuration) {
  struct Entry {
    std::recursive_mutex mutex;
    std::weak_ptr<tm::Engine> engine;
    bool is_starting = false;
  };
  struct Engines {
    std::mutex mutex;
    std::map<base::Path, Entry> by_file;
  };
  const base::Path file = std::filesystem::absolute(configuration).lexically_normal();
  auto& engines = base::per_process<Engines>();
  std::unique_lock all(engines.mutex);
  Entry& entry = engines.by_file[file];
  all.unlock();

  // Its recovery may open another configuration, through the gateway switch.
  const std::lock_guard lock(entry.mutex);
  if (auto running = entry.engine.lock()) return running;
  if (std::exchange(entry.is_starting, true))
    throw Error(file.string() + " is opened by one of its own resources");
  const base::Defer started([&] { entry.is_starting = false; });
  auto engine = std::make_shared<tm::Engine>(load_config(file), report);
  engine->start();
  entry.engine = engine;
  return engine;
}

}  // namespace flextx::api
