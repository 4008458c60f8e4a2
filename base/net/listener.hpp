#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <optional>
#include <thread>

#include "base/diagnostic.hpp"
#include "base/net/http.hpp"

namespace flextx::net {

// An HTTP server with a thread for each connection, since an answer may have to wait for a database.
class Listener {
 public:
  using Handler = std::function<HttpResponse(const HttpRequest&)>;

  // Throws std::runtime_error.
  Listener(const ListenerSettings& settings, Handler handler, base::Diagnostics report);
  // Finishes the answers that are under way.
  ~Listener();

  // For the connections that come from now on.
  void set_tls(Tls tls);

 private:
  struct Session {
    explicit Session(Stream stream) : connection(std::move(stream)) {}

    HttpConnection connection;
    // For its client, to send a request or take a response. Empty in the handler. Guarded by mutex_.
    std::optional<base::Instant> waiting_since = std::chrono::steady_clock::now();
    bool is_evicted = false;  // guarded by mutex_
    std::atomic<bool> has_ended = false;
    std::thread thread;
  };

  Tls tls();
  void accept_all();
  bool evict_one();
  bool set_waiting(Session& session, bool is_waiting);
  void serve(Session& session);

  const Handler handler_;
  const base::Diagnostics report_;
  Tls tls_;  // guarded by mutex_
  const base::Descriptor socket_;
  std::atomic<bool> is_stopping_ = false;
  std::mutex mutex_;
  std::list<Session> sessions_;  // for the acceptor
  std::thread acceptor_;
};

}  // namespace flextx::net
