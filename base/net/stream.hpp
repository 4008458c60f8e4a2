// TCP and TLS with a deadline on every wait. Asio's sockets would be inherited by the child of a fork, and
// keep a dead process's port open. Everything here throws std::runtime_error.
#pragma once

#include <atomic>
#include <memory>
#include <span>
#include <string>

#include "base/clock.hpp"
#include "base/file_system.hpp"
#include "base/process.hpp"

struct ssl_ctx_st;
struct ssl_st;

namespace flextx::net {

struct Endpoint {
  std::string host;
  std::string port;
};

struct ListenerSettings {
  Endpoint endpoint;
  base::Path certificate;  // empty for plain HTTP
  base::Path key;
  bool is_shared = true;  // with other processes, any of which may get a request
};

// Null for plain TCP.
using Tls = std::shared_ptr<ssl_ctx_st>;

// Trusts the certificates in that file, or with an empty path the system's.
Tls tls_for_client(const base::Path& authority);
Tls tls_for(const ListenerSettings& listener);

std::string to_text(const Endpoint& endpoint);
// If it is shared, the same user's other processes may listen too, and each connection reaches only one.
base::Descriptor listen_on(const Endpoint& endpoint, bool is_shared);

class Stream {
 public:
  // Once the flag is set, every wait fails soon. It must last until the stream is given another.
  using Cancellation = const std::atomic<bool>*;

  Stream(const Endpoint& server, const Tls& tls, base::Instant deadline, Cancellation cancelled = nullptr);
  Stream(base::Descriptor accepted, const Tls& tls);

  void set_deadline(base::Instant deadline, Cancellation cancelled = nullptr) {
    deadline_ = deadline;
    cancelled_ = cancelled;
  }
  // What the first write would do first, for a caller that must know whether any of its bytes have left.
  void shake_hands();
  // False if the other side has sent anything, or has closed. Does not wait.
  bool is_quiet() const;
  // At least one byte, or none if the other side has closed.
  std::size_t read(std::span<char> room);
  void write(std::string_view bytes);
  // Any thread may stop or sever it. After stop_reading(), reads see the end of the stream, and writes go on.
  void stop_reading() const;
  void sever() const;

 private:
  void start_tls(const Tls& tls);
  void await(short event) const;
  std::size_t receive(std::span<char> room) const;
  void send(std::string_view bytes) const;
  template <class Call>
  std::size_t through_tls(Call call);

  base::Descriptor socket_;
  std::shared_ptr<ssl_st> tls_;  // works on memory, since its own writes to a socket could raise SIGPIPE
  base::Instant deadline_{};
  Cancellation cancelled_ = nullptr;
};

}  // namespace flextx::net
