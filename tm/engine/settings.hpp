#pragma once

#include <algorithm>
#include <functional>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "base/diagnostic.hpp"
#include "base/file_system.hpp"
#include "tm/batches/queue.hpp"
#include "tm/plans/code.hpp"
#include "tm/remote/peers.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

struct Settings {
  std::string name;
  base::Path log_directory;  // empty if a resource holds the log
  std::vector<ResourceSettings> resources;
  xa::Limits limits;
  base::Duration transaction_timeout{};                    // zero for none
  base::Duration delivery_wait = std::chrono::seconds(5);  // before the background takes over phase two
  base::Duration time_between_looks{500};                  // at the log, for incarnations that have died
  bool spares_table_log = true;  // by going on what its heartbeat has seen, while that shows no work
  bool is_serializable = false;  // unless a transaction names another level
  std::size_t plan_workers = 32;
  base::Duration key_retention = std::chrono::hours(24);
  base::Duration transaction_key_retention = std::chrono::hours(24);
  BatchQueue::Limits batches;
  ResourceCatalog::Reader read_resource;
  CodeBook code;
  std::vector<EndpointSettings> endpoints;
  std::function<ParticipantFactories()> factories = [] { return ParticipantFactories(); };
  std::vector<remote::Peer> peers;
  std::optional<net::ListenerSettings> listener;
  std::optional<net::ListenerSettings> daemon_listener;
  bool page_shows_parameters = false;

  Coordinator::Options for_coordinator() const {
    std::set<std::string> peer_names;
    for (const remote::Peer& peer : peers) peer_names.insert(peer.name);
    return {name,
            resources,
            peer_names,
            limits,
            transaction_timeout,
            delivery_wait,
            factories,
            transaction_key_retention,
            read_resource,
            is_serializable};
  }

  // Null if the log is a directory.
  const ResourceSettings* log_host() const {
    const auto found = std::ranges::find_if(resources, &ResourceSettings::holds_log);
    return found == resources.end() ? nullptr : &*found;
  }
};

}  // namespace flextx::tm
