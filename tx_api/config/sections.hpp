#pragma once

#include <vector>

#include "tm/engine/settings.hpp"
#include "tx_api/config/section.hpp"
#include "tx_api/config/source.hpp"

namespace flextx::api {

// Throws ConfigError.
toml::table parse_source(const Source& source);

// Joins each [resources.NAME] to its adapter, or loads its switch.
std::vector<tm::ResourceSettings> read_resources(const Section& resources);

// These throw ConfigError.
std::vector<tm::remote::Peer> read_peers(const Section& peers, const tm::Settings& settings);
net::ListenerSettings read_listener(const Section& remote);

// From "host:port". Throws std::invalid_argument, with the cure.
net::Endpoint parse_endpoint(const std::string& text);

}  // namespace flextx::api
