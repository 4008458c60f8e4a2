#include "tm/remote/http_network.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace flextx::tm::remote {
namespace {

constexpr std::size_t most_idle_connections = 32;
constexpr std::chrono::seconds longest_idleness(20);  // less than a listener waits
constexpr std::size_t longest_refusal = 200;
constexpr unsigned ok = 200;
constexpr unsigned forbidden = 403;

// Anybody may have written it.
std::string printable(const std::string& text) {
  std::string line = base::shorten(text, longest_refusal);
  std::ranges::replace_if(line, [](char c) { return c < ' ' || c > '~'; }, ' ');
  return line;
}

}  // namespace

HttpNetwork::HttpNetwork(const std::vector<Peer>& peers, base::Duration patience) : patience_(patience) {
  for (const Peer& peer : peers)
    routes_[peer.name].tls = peer.uses_tls ? net::tls_for_client(peer.authority) : nullptr;
}

HttpNetwork::Connection HttpNetwork::reuse(const Peer& peer) {
  const std::lock_guard lock(mutex_);
  auto& idle = routes_.at(peer.name).idle;
  std::erase_if(idle, [](const auto& entry) { return base::has_passed(entry.second); });
  if (idle.empty()) return nullptr;
  Connection connection = std::move(idle.back().first);
  idle.pop_back();
  return connection;
}

HttpNetwork::Connection HttpNetwork::post(const Peer& peer, Connection connection, const std::string& request,
                                          base::Instant deadline) {
  if (!connection)
    connection = std::make_shared<net::HttpConnection>(
        net::Stream(peer.endpoint, routes_.at(peer.name).tls, deadline));
  connection->stream().set_deadline(deadline);
  connection->write(net::HttpRequest{"POST", peer.target, to_text(peer.endpoint), request});
  return connection;
}

Response HttpNetwork::receive(const Peer& peer, Connection connection) {
  std::optional<net::HttpResponse> response = connection->read_response();
  if (!response) throw std::runtime_error("it closed the connection");
  if (response->status != ok)
    return {"it answered " + std::to_string(response->status) + ": " + printable(response->body), true};
  const std::lock_guard lock(mutex_);
  auto& idle = routes_.at(peer.name).idle;
  if (response->keeps_connection && idle.size() < most_idle_connections)
    idle.emplace_back(std::move(connection), base::deadline_in(longest_idleness));
  return {std::move(response->body)};
}

Network::Pending HttpNetwork::send(const Peer& peer, const std::string& request) {
  const base::Instant deadline = base::deadline_in(patience_);
  Connection connection = reuse(peer);
  const bool is_reused = connection != nullptr;
  std::string failure;
  try {
    connection = post(peer, std::move(connection), request, deadline);
  } catch (const std::runtime_error& error) {
    failure = error.what();
  }
  return [=, this, &peer]() mutable {
    // A connection that sat idle may have died unnoticed, and any request can be repeated.
    for (bool may_repeat = is_reused;; may_repeat = false) {
      try {
        if (failure.empty())
          return receive(peer, connection ? std::move(connection) : post(peer, nullptr, request, deadline));
      } catch (const std::runtime_error& error) {
        failure = error.what();
      }
      if (!may_repeat || base::has_passed(deadline))
        throw std::runtime_error("cannot talk to it at " + to_text(peer.endpoint) + ": " + failure);
      failure.clear();
    }
  };
}

net::HttpResponse to_http(Response response) {
  return {.status = response.is_refusal ? forbidden : ok,
          .body = std::move(response.text),
          .keeps_connection = !response.is_refusal && !response.is_misrouted};
}

}  // namespace flextx::tm::remote
