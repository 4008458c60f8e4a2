#include "base/net/listener.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>

#include "base/threads.hpp"

namespace flextx::net {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_connections = 256;
constexpr base::Duration time_for_first_request = 5s;
constexpr base::Duration time_for_next_request = 30s;
constexpr base::Duration time_to_take_response = 5s;
constexpr int milliseconds_between_sweeps = 1000;

}  // namespace

Listener::Listener(const ListenerSettings& settings, Handler handler, base::Diagnostics report)
    : handler_(std::move(handler)),
      report_(std::move(report)),
      tls_(tls_for(settings)),
      socket_(listen_on(settings.endpoint, settings.is_shared)),
      acceptor_(base::start_background_thread([this] { accept_all(); })) {}

Listener::~Listener() {
  is_stopping_ = true;
  shutdown(socket_.get(), SHUT_RDWR);
  acceptor_.join();
  for (Session& session : sessions_) session.connection.stream().stop_reading();
  for (Session& session : sessions_) session.thread.join();
}

void Listener::set_tls(Tls tls) {
  const std::lock_guard lock(mutex_);
  tls_ = std::move(tls);
}

Tls Listener::tls() {
  const std::lock_guard lock(mutex_);
  return tls_;
}

// Whoever only holds connections open cannot keep others out: the one that has waited longest for its client
// gives way. A peer repeats a request that meets a closed connection. False if all are in the handler.
bool Listener::evict_one() {
  std::unique_lock lock(mutex_);
  const auto idlest = std::ranges::min_element(sessions_, {}, [](const Session& session) {
    return session.waiting_since.value_or(base::Instant::max());
  });
  if (idlest == sessions_.end() || !idlest->waiting_since) return false;
  idlest->is_evicted = true;
  lock.unlock();
  idlest->connection.stream().sever();
  idlest->thread.join();
  sessions_.erase(idlest);
  return true;
}

// False if it has been evicted.
bool Listener::set_waiting(Session& session, bool is_waiting) {
  const std::lock_guard lock(mutex_);
  session.waiting_since = is_waiting ? std::optional(std::chrono::steady_clock::now()) : std::nullopt;
  return !session.is_evicted;
}

void Listener::accept_all() {
  for (pollfd watched{socket_.get(), POLLIN, 0}; !is_stopping_;) {
    const bool has_caller = poll(&watched, 1, sessions_.empty() ? -1 : milliseconds_between_sweeps) > 0;
    sessions_.remove_if([](Session& session) { return session.has_ended && (session.thread.join(), true); });
    if (!has_caller || is_stopping_) continue;
    // While there is no room the caller waits in the socket's queue.
    base::Descriptor accepted;
    bool lacks_descriptors = false;
    if (sessions_.size() < most_connections || evict_one()) {
      accepted = base::Descriptor::make([&] {
        const int number = accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
        lacks_descriptors = number < 0 && (errno == EMFILE || errno == ENFILE);
        return number;
      });
    }
    if (!accepted) {
      if (!lacks_descriptors || !evict_one()) std::this_thread::sleep_for(10ms);
      continue;
    }
    std::list<Session> added;
    try {
      Session& session = added.emplace_back(Stream(std::move(accepted), tls()));
      session.thread = base::start_background_thread([this, &session] { serve(session); });
      sessions_.splice(sessions_.end(), added);
    } catch (const std::runtime_error& error) {
      report_(
          {base::Severity::warning, "failure", std::string("a connection was turned away: ") + error.what()});
    }
  }
}

void Listener::serve(Session& session) {
  Stream& stream = session.connection.stream();
  try {
    base::Duration patience = time_for_first_request;
    for (bool goes_on = true; goes_on && !is_stopping_;) {
      stream.set_deadline(base::deadline_in(patience));
      const std::optional<HttpRequest> request = session.connection.read_request();
      if (!request || !set_waiting(session, false)) break;
      HttpResponse response{.status = 500, .keeps_connection = false};
      base::run_task([&] { response = handler_(*request); }, report_);
      set_waiting(session, true);
      patience = response.status == 200 ? time_for_next_request : time_for_first_request;
      goes_on = response.keeps_connection &= request->keeps_connection;
      stream.set_deadline(base::deadline_in(time_to_take_response));
      session.connection.write(response);
    }
  } catch (
      const std::runtime_error&) {  // Ignored: it is the client that has to know, and the connection ends.
  }
  stream.sever();
  session.has_ended = true;
}

}  // namespace flextx::net
