#pragma once

#include <functional>
#include <string>
#include "base/net/stream.hpp"

namespace flextx::tm::remote {

// Another manager, known by its own name.
struct Peer {
  std::string name;
  std::string secret;  // which only the two share
  net::Endpoint endpoint;
  std::string target;  // the path of its URL
  bool uses_tls = false;
  base::Path authority;  // empty for the system's certificates
};

// What a request gets back.
struct Response {
  std::string text;
  bool is_refusal = false;    // then the text only says why
  bool is_misrouted = false;  // so the next try should have the chance to reach another process
};

// The way to the peers. It may lose, delay and repeat what it carries. Thread-safe.
class Network {
 public:
  // Waits for a bounded time. Throws std::runtime_error.
  using Pending = std::function<Response()>;

  virtual ~Network() = default;

  // Does not throw.
  virtual Pending send(const Peer& peer, const std::string& request) = 0;
};

}  // namespace flextx::tm::remote
