#pragma once

#include <atomic>
#include <list>
#include <thread>

#include "tm/remote/http.hpp"
#include "tm/runtime/settings.hpp"

namespace flextx::tm::remote {

// An HTTP server with a thread for each connection, since an answer may have to wait for a database.
class Listener {
 public:
  using Handler = std::function<HttpResponse(const HttpRequest&)>;

  // Throws std::runtime_error.
  Listener(const ListenerSettings& settings, Handler handler, Diagnostics report);
  // Finishes the answers that are under way.
  ~Listener();

 private:
  struct Session {
    explicit Session(Stream stream) : connection(std::move(stream)) {}

    HttpConnection connection;
    std::atomic<bool> is_proven = false;  // it has made a request that was granted
    std::atomic<bool> has_ended = false;
    std::thread thread;
  };

  void accept_all();
  bool make_room();
  void serve(Session& session);

  const Handler handler_;
  const Diagnostics report_;
  const Tls tls_;
  const base::Descriptor socket_;
  std::atomic<bool> is_stopping_ = false;
  std::list<Session> sessions_;  // for the acceptor
  std::thread acceptor_;
};

}  // namespace flextx::tm::remote
