#pragma once

#include <functional>
#include <string>
#include <vector>

#include "base/net/stream.hpp"
#include "tm/remote/message.hpp"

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

// The configured peers, and authenticated talk with them. Thread-safe. Methods throw std::runtime_error.
class Peers {
 public:
  Peers(std::string own_name, std::vector<Peer> peers, Network* network)
      : own_name_(std::move(own_name)), peers_(std::move(peers)), network_(network) {}

  const Peer& at(std::string_view name) const;

  std::string seal(const Message& message) const { return remote::seal(message, at(message.to).secret); }
  // Only what a peer has signed for this manager. `what` names the text in an error.
  Message unseal(std::string_view text, const std::string& what) const;

  // Sends a request. What is returned waits for the answer, and throws if none comes.
  std::function<Answer()> ask(Message request) const;

 private:
  Answer hear(const Message& request, const Response& response) const;

  const std::string own_name_;
  const std::vector<Peer> peers_;
  Network* const network_;
};

}  // namespace flextx::tm::remote
