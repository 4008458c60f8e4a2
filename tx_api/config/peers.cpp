#include <algorithm>

#include "rm_adapters/common/url.hpp"
#include "tx_api/config/sections.hpp"
#include "xa/code.hpp"

namespace flextx::api {
namespace {

using net::Endpoint;
using tm::remote::Peer;

constexpr std::size_t shortest_secret = 16;
constexpr std::size_t longest_name = 56;  // which leaves room for the number of a branch

Peer read_peer(const Section& section, const std::string& name) {
  section.allow({"url", "secret", "ca"});
  Peer peer{name, section.text("secret", "secret = \"${STOCK_SECRET}\"")};
  if (peer.secret.size() < shortest_secret)
    section.fail("secret", name + ": the secret is shorter than 16 bytes",
                 "make one with: openssl rand -hex 32");
  HttpUrl url = read_http_url(section, name, "url = \"http://10.0.0.2:7400\"");
  peer.endpoint = std::move(url.address);
  peer.uses_tls = url.uses_tls;
  peer.authority = std::move(url.authority);
  peer.target = url.path.empty() ? "/" : url.path;
  return peer;
}

}  // namespace

HttpUrl read_http_url(const Section& section, const std::string& name, std::string_view example) {
  const std::string text = section.text("url", example);
  rm::Url url;
  try {
    url = rm::Url::parse(text);
  } catch (const xa::Failure& failure) {
    section.fail("url", name + ": " + failure.what(), "");
  }
  HttpUrl read{.uses_tls = url.scheme == "https"};
  if ((url.scheme != "http" && !read.uses_tls) || url.host.empty() || !url.user.empty() || url.password ||
      !url.options.empty())
    section.fail("url", name + ": the URL must be http:// or https://, a host, and at most a port and a path",
                 "write it as in " + std::string(example));
  read.address = {url.host, url.port != 0 ? std::to_string(url.port) : (read.uses_tls ? "443" : "80")};
  read.path = text.substr(std::min(text.find('/', url.scheme.size() + 3), text.size()));
  if (section.has("ca") && !read.uses_tls)
    section.fail("ca", name + ": it has a 'ca', but its URL does not use TLS", "start the URL with https://");
  if (section.has("ca")) read.authority = section.path("ca", "ca = \"ca.pem\"");
  return read;
}

std::vector<Peer> read_peers(const Section& peers, const tm::Settings& settings) {
  std::vector<Peer> all;
  for (const std::string& name : peers.keys()) {
    peers.require_name(name, name);
    if (name.size() > longest_name)
      peers.fail(name, "the name of a peer is too long", "use at most 56 characters");
    if (name == settings.name)
      peers.fail(name, name + " is this manager itself", "name the other service, as its own 'name' does");
    if (std::ranges::count(settings.resources, name, &tm::ResourceSettings::name) > 0)
      peers.fail(name, name + " names both a peer and a resource", "rename the resource");
    all.push_back(read_peer(peers.section(name, "[peers.NAME] with a url and a secret"), name));
  }
  if (all.empty()) peers.fail("", "there is no peer", "add [peers.stock] with a url and a secret");
  return all;
}

Endpoint parse_endpoint(const std::string& text) {
  try {
    const rm::Url url = rm::Url::parse("http://" + text);
    if (!url.host.empty() && url.port != 0 && text.find_first_of("/?#@") == std::string::npos)
      return {url.host, std::to_string(url.port)};
  } catch (const xa::Failure&) {  // Ignored: the cure is the same.
  }
  throw std::invalid_argument("write an address and a port, as in \"127.0.0.1:7400\"");
}

net::ListenerSettings read_listener(const Section& remote) {
  net::ListenerSettings listener;
  try {
    listener.endpoint = parse_endpoint(remote.text("listen", "listen = \"127.0.0.1:7400\""));
  } catch (const std::invalid_argument& error) {
    remote.fail("listen", "'listen' is malformed", error.what());
  }
  if (remote.has("certificate") || remote.has("key")) {
    listener.certificate = remote.path("certificate", "certificate = \"service.pem\"");
    listener.key = remote.path("key", "key = \"service.key\"");
  }
  return listener;
}

}  // namespace flextx::api
