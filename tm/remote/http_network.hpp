#pragma once

#include <map>
#include <mutex>
#include <vector>

#include "base/net/http.hpp"
#include "tm/remote/peers.hpp"

namespace flextx::tm::remote {

// Posts each request to the peer's URL, on a connection that is kept for the next.
class HttpNetwork final : public Network {
 public:
  // Throws std::runtime_error if a peer's certificates cannot be read.
  HttpNetwork(const std::vector<Peer>& peers, base::Duration patience);

  Pending send(const Peer& peer, const std::string& request) override;

 private:
  using Connection = std::shared_ptr<net::HttpConnection>;

  struct Route {
    net::Tls tls;
    std::vector<std::pair<Connection, base::Instant>> idle;  // each with the time at which it is too old
  };

  Connection reuse(const Peer& peer);
  Connection post(const Peer& peer, Connection connection, const std::string& request,
                  base::Instant deadline);
  Response receive(const Peer& peer, Connection connection);

  const base::Duration patience_;
  std::mutex mutex_;
  std::map<std::string, Route> routes_;
};

// The other end.
net::HttpResponse to_http(Response response);

}  // namespace flextx::tm::remote
