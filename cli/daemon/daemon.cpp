// The recovery daemon: a manager that has no transactions of its own, and looks for others' more often.
#include <algorithm>
#include <csignal>

#include "base/net/listener.hpp"
#include "cli/commands.hpp"
#include "cli/daemon/memory.hpp"
#include "cli/daemon/messages.hpp"
#include "cli/daemon/monitor.hpp"
#include "cli/daemon/reload.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/sections.hpp"

namespace flextx::cli {
namespace {

using base::Severity;
using namespace std::chrono_literals;

constexpr base::Duration time_between_looks = 250ms;
constexpr base::Duration first_pause = 100ms;
constexpr base::Duration longest_pause = 5s;
constexpr base::Duration time_between_tidyings = 10s;

// They are blocked, and taken only here.
class DaemonSignals {
 public:
  enum class Request { none, reload, stop };

  DaemonSignals() {
    sigemptyset(&set_);
    for (const int number : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&set_, number);
    pthread_sigmask(SIG_BLOCK, &set_, nullptr);
  }

  Request await(base::Duration time) const {
    const timespec patience{time / 1s, (time % 1s) / 1ns};
    const int number = sigtimedwait(&set_, nullptr, &patience);
    if (number < 0) return Request::none;
    return number == SIGHUP ? Request::reload : Request::stop;
  }

 private:
  sigset_t set_{};
};

tm::Settings read_daemon_settings(const Invocation& invocation) {
  tm::Settings settings = invocation.full_settings();
  settings.time_between_looks = time_between_looks;
  settings.spares_table_log = false;
  auto& listener = settings.daemon_listener;
  try {
    if (invocation.has("listen"))
      (listener ? *listener : listener.emplace()).endpoint = api::parse_endpoint(invocation.value("listen"));
  } catch (const std::invalid_argument& error) {
    throw UsageError(std::string("--listen is malformed; ") + error.what());
  }
  if (listener) listener->is_shared = false;
  return settings;
}

class Daemon {
 public:
  // Throws BadInput if it cannot listen.
  Daemon(tm::Settings settings, base::Diagnostics report)
      : settings_(std::move(settings)), report_(std::move(report)), monitor_(settings_.name) {
    try {
      listener_ = listen(settings_.daemon_listener);
    } catch (const std::runtime_error& error) {
      throw BadInput(error.what());
    }
  }

  // A table log cannot be opened while its database is down.
  bool try_to_start() try {
    if (engine_) return true;
    auto engine = std::make_unique<tm::Engine>(settings_, report_);
    engine->start(tm::Engine::Listening::optional);
    engine_ = std::move(engine);
    monitor_.set_engine(engine_.get(), settings_.page_shows_parameters);
    report_({Severity::info, "started", "recovering for " + settings_.name});
    return true;
  } catch (const std::runtime_error& error) {
    monitor_.set_failure(error.what());
    if (std::exchange(last_failure_, error.what()) != error.what())
      report_({Severity::warning, "log_failure", last_failure_ + "; the daemon keeps trying"});
    return false;
  }

  // Once it has started.
  void tidy() try {
    return_free_memory();
    engine_->plans().expire_summaries_if_due();
  } catch (const std::runtime_error&) {  // Ignored: recovery reports a log that fails.
  }

  void reload(const Invocation& invocation) try {
    change_to(read_daemon_settings(invocation));
    monitor_.note_reload(true);
    report_({Severity::info, "reloaded", "the new configuration is in force"});
  } catch (const std::exception& error) {
    monitor_.note_reload(false);
    report_({Severity::error, "reload_failed",
             std::string("the daemon goes on with its old configuration: ") + error.what()});
  }

 private:
  // The new engine runs before the old one stops, as a second daemon might. So a failure leaves the old one
  // as it was, and there is no moment without recovery. The old one's plans stay in the log when it stops,
  // and are taken over like those of any process that has ended.
  void change_to(tm::Settings next) {
    require_usable(settings_, next);
    std::unique_ptr<tm::Engine> engine;
    if (engine_) {
      engine = open_successor(*engine_, settings_, next, report_);
      engine->start(tm::Engine::Listening::optional);
    }
    move_listener(next.daemon_listener);
    monitor_.set_engine(engine.get(), next.page_shows_parameters);
    engine_ = std::move(engine);
    settings_ = std::move(next);
  }

  std::unique_ptr<net::Listener> listen(const std::optional<net::ListenerSettings>& place) {
    if (!place) return nullptr;
    return std::make_unique<net::Listener>(*place, std::bind_front(&Monitor::answer, &monitor_), report_);
  }

  // If it throws, the daemon listens where it did.
  void move_listener(const std::optional<net::ListenerSettings>& place) {
    const std::optional<net::ListenerSettings>& old = settings_.daemon_listener;
    if (!listener_ || !place || place->endpoint.port != old->endpoint.port) {
      listener_ = listen(place);
    } else if (place->endpoint.host == old->endpoint.host) {
      listener_->set_tls(net::tls_for(*place));
    } else {
      // Two addresses with one port may overlap, as 0.0.0.0 does with any other.
      listener_.reset();
      try {
        listener_ = listen(place);
      } catch (const std::runtime_error&) {
        listener_ = listen(old);
        throw;
      }
    }
  }

  tm::Settings settings_;
  const base::Diagnostics report_;
  std::string last_failure_;
  std::unique_ptr<tm::Engine> engine_;  // null until the log could be opened
  Monitor monitor_;
  std::unique_ptr<net::Listener> listener_;
};

}  // namespace

Exit daemon(const Invocation& invocation) {
  using Request = DaemonSignals::Request;
  const DaemonSignals signals;
  tm::Settings settings = read_daemon_settings(invocation);
  const base::Diagnostics report = print_diagnostics(invocation.has("json"));
  {
    Daemon running(std::move(settings), report);
    for (base::Duration pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
      const bool has_started = running.try_to_start();
      if (has_started) running.tidy();
      const Request request = signals.await(has_started ? time_between_tidyings : pause);
      if (request == Request::stop) break;
      if (request == Request::reload) running.reload(invocation);
    }
  }
  report({Severity::info, "stopped", "what is unfinished stays in the log"});
  return Exit::done;
}

}  // namespace flextx::cli
