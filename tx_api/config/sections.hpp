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

// The keys `url` and `ca` of a peer or an endpoint.
struct HttpUrl {
  net::Endpoint address;
  bool uses_tls = false;
  std::string path;
  base::Path authority;
};

// These throw ConfigError.
HttpUrl read_http_url(const Section& section, const std::string& name, std::string_view example);
std::vector<tm::EndpointSettings> read_endpoints(const Section& endpoints);
std::vector<tm::remote::Peer> read_peers(const Section& peers, const tm::Settings& settings);
net::ListenerSettings read_listener(const Section& remote);

// From "host:port". Throws std::invalid_argument, with the cure.
net::Endpoint parse_endpoint(const std::string& text);

}  // namespace flextx::api
