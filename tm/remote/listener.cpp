#include "tm/remote/listener.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>

#include "tm/runtime/thread.hpp"

namespace flextx::tm::remote {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_connections = 256;
constexpr base::Duration time_for_first_request = 5s;
constexpr base::Duration time_for_next_request = 30s;
constexpr base::Duration time_to_take_response = 5s;
constexpr int milliseconds_between_sweeps = 1000;

}  // namespace

Listener::Listener(const ListenerSettings& settings, Handler handler, Diagnostics report)
    : handler_(std::move(handler)),
      report_(std::move(report)),
      tls_(tls_for(settings)),
      socket_(listen_on(settings.endpoint, settings.is_shared)),
      acceptor_(start_background_thread([this] { accept_all(); })) {}

Listener::~Listener() {
  is_stopping_ = true;
  shutdown(socket_.get(), SHUT_RDWR);
  acceptor_.join();
  for (Session& session : sessions_) session.connection.stream().stop_reading();
  for (Session& session : sessions_) session.thread.join();
}

// Strangers who only hold connections open cannot keep the peers out.
bool Listener::make_room() {
  if (sessions_.size() < most_connections) return true;
  const auto stranger =
      std::ranges::find_if(sessions_, [](const Session& session) { return !session.is_proven; });
  if (stranger == sessions_.end()) return false;
  stranger->connection.stream().sever();
  stranger->thread.join();
  sessions_.erase(stranger);
  return true;
}

void Listener::accept_all() {
  for (pollfd watched{socket_.get(), POLLIN, 0}; !is_stopping_;) {
    const bool has_caller = poll(&watched, 1, sessions_.empty() ? -1 : milliseconds_between_sweeps) > 0;
    sessions_.remove_if([](Session& session) { return session.has_ended && (session.thread.join(), true); });
    if (!has_caller || is_stopping_) continue;
    auto accepted = base::Descriptor::make(
        [&] { return accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC); });
    if (!accepted) std::this_thread::sleep_for(10ms);  // perhaps no descriptor is to be had
    if (!accepted || !make_room()) continue;
    std::list<Session> added;
    try {
      Session& session = added.emplace_back(Stream(std::move(accepted), tls_));
      session.thread = start_background_thread([this, &session] { serve(session); });
      sessions_.splice(sessions_.end(), added);
    } catch (const std::runtime_error& error) {
      report_({Severity::warning, "failure", std::string("a connection was turned away: ") + error.what()});
    }
  }
}

void Listener::serve(Session& session) {
  Stream& stream = session.connection.stream();
  try {
    for (bool goes_on = true; goes_on && !is_stopping_;) {
      stream.set_deadline(
          base::deadline_in(session.is_proven ? time_for_next_request : time_for_first_request));
      const std::optional<HttpRequest> request = session.connection.read_request();
      if (!request) break;
      HttpResponse response{.status = 500, .keeps_connection = false};
      session.is_proven = true;  // for as long as that is not known
      run_task([&] { response = handler_(*request); }, report_);
      session.is_proven = response.status == 200;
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

}  // namespace flextx::tm::remote
