// The recovery daemon: a manager that has no transactions of its own, and looks for others' more often.
#include <flextx/core.h>

#include <algorithm>
#include <csignal>
#include <iostream>
#include <mutex>

#include "base/net/http.hpp"
#include "base/net/listener.hpp"
#include "cli/commands.hpp"
#include "cli/daemon/page.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/sections.hpp"

namespace flextx::cli {
namespace {

using base::Severity;

// Answers the daemon's three read-only routes. Thread-safe.
class Monitor {
 public:
  explicit Monitor(std::string manager) : manager_(std::move(manager)) {}

  // Why there is no engine yet.
  void set_failure(std::string reason);
  void set_engine(std::shared_ptr<tm::Engine> engine);

  net::HttpResponse answer(const net::HttpRequest& request);

 private:
  const Overview& overview();
  std::string metrics();

  const std::string manager_;
  std::mutex mutex_;
  std::string failure_ = "the daemon is starting";
  std::shared_ptr<tm::Engine> engine_;
  Overview overview_;
  base::Instant fresh_until_{};
};

using net::HttpResponse;

// However many ask, the databases are scanned no more often.
constexpr std::chrono::seconds freshness(1);

bool is_outage(const Item& item) { return item.kind == Kind::unreachable || item.kind == Kind::log_failure; }

void Monitor::set_failure(std::string reason) {
  const std::lock_guard lock(mutex_);
  failure_ = std::move(reason);
}

void Monitor::set_engine(std::shared_ptr<tm::Engine> engine) {
  const std::lock_guard lock(mutex_);
  engine_ = std::move(engine);
}

const Overview& Monitor::overview() {
  if (!engine_) {
    overview_ = {base::system_clock().moment(), {{Kind::log_failure, {}, failure_}}};
  } else if (base::has_passed(fresh_until_)) {
    overview_ = admin::look(engine_->coordinator());
    fresh_until_ = base::deadline_in(freshness);
  }
  return overview_;
}

std::string Monitor::metrics() {
  const Overview& seen = overview();
  tm::Exposition out(manager_);
  const auto count = [&](auto is_it) {
    return static_cast<double>(std::ranges::count_if(seen.items, is_it));
  };
  out.family("healthy", "gauge", "Whether the log and every resource can be reached.");
  out.sample(count(is_outage) == 0 ? 1 : 0);
  out.family("in_doubt", "gauge", "Transactions that are prepared or decided, and not finished.");
  out.sample(count(&Item::is_in_doubt));
  const auto oldest = std::ranges::find_if(seen.items, &Item::is_in_doubt);
  out.family("in_doubt_oldest_seconds", "gauge", "The time since the oldest of those began.");
  out.sample(oldest == seen.items.end() ? 0 : std::chrono::duration<double>(oldest->age(seen.now)).count());
  out.family("unfinished", "gauge", "What flextx list shows.");
  for (int kind = 0; kind < admin::kinds; ++kind)
    out.sample(count([&](const Item& item) { return item.kind == Kind{kind}; }), "kind",
               to_string(Kind{kind}));
  if (engine_) engine_->coordinator().metrics.expose(out);
  return out.take();
}

HttpResponse Monitor::answer(const net::HttpRequest& request) {
  if (request.method != "GET" && request.method != "HEAD")
    return {.status = 405, .body = "only GET and HEAD are served\n", .keeps_connection = false};
  const std::string path = request.target.substr(0, request.target.find('?'));
  const std::lock_guard lock(mutex_);
  if (path == "/")
    return {.body = status_page(manager_, overview()), .content_type = "text/html; charset=utf-8"};
  if (path == "/metrics")
    return {.body = metrics(), .content_type = "text/plain; version=0.0.4; charset=utf-8"};
  if (path != "/healthz") return {.status = 404, .body = "there are /, /metrics and /healthz\n"};
  std::string outages;
  for (const Item& item : overview().items) outages += is_outage(item) ? item.reason + "\n" : "";
  return outages.empty() ? HttpResponse{.body = "ok\n"} : HttpResponse{.status = 503, .body = outages};
}

using namespace std::chrono_literals;

constexpr base::Duration time_between_looks = 250ms;
constexpr base::Duration first_pause = 100ms;
constexpr base::Duration longest_pause = 5s;

void print(const base::Diagnostic& told, bool as_json) {
  static std::mutex mutex;
  constexpr std::array severities{"info", "warning", "error"};
  const char* const severity = severities.at(static_cast<std::size_t>(told.severity));
  const std::string time = to_words(base::system_clock().moment());
  const std::string line = as_json
                               ? Output::to_json({{"time", time},
                                                  {"severity", severity},
                                                  {"event", told.event},
                                                  {"transaction", told.transaction},
                                                  {"resource", told.resource},
                                                  {"message", told.message}})
                               : time + " " + severity + " " + told.event + ": " + printable(told.message);
  const std::lock_guard lock(mutex);
  std::cerr << line + "\n";
}

// The servers' notices come by way of the hook, and not from the engine.
template <bool as_json>
void print_from_hook(const flextx_diagnostic* told, void* /*context*/) {
  print(
      {static_cast<Severity>(told->severity), told->event, told->message, told->transaction, told->resource},
      as_json);
}

// They are blocked, and taken only here.
class StopSignals {
 public:
  StopSignals() {
    sigemptyset(&set_);
    for (const int number : {SIGTERM, SIGINT}) sigaddset(&set_, number);
    pthread_sigmask(SIG_BLOCK, &set_, nullptr);
  }

  bool arrive_within(base::Duration time) const {
    const timespec patience{time / 1s, (time % 1s) / 1ns};
    return sigtimedwait(&set_, nullptr, &patience) >= 0;
  }

 private:
  sigset_t set_{};
};

std::optional<net::ListenerSettings> where_to_listen(const Invocation& invocation,
                                                     const tm::Settings& settings) try {
  auto listener = settings.daemon_listener;
  if (invocation.has("listen"))
    (listener ? *listener : listener.emplace()).endpoint = api::parse_endpoint(invocation.value("listen"));
  if (listener) listener->is_shared = false;
  return listener;
} catch (const std::invalid_argument& error) {
  throw UsageError(std::string("--listen is malformed; ") + error.what());
}

// Null if it is told to stop first. A table log cannot be opened while its database is down.
std::shared_ptr<tm::Engine> start(const tm::Settings& settings, const base::Diagnostics& report,
                                  Monitor& monitor, const StopSignals& signals) {
  std::string last_failure;
  for (base::Duration pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
    try {
      auto engine = std::make_shared<tm::Engine>(settings, report);
      engine->start(tm::Engine::Listening::optional);
      return engine;
    } catch (const std::runtime_error& error) {
      monitor.set_failure(error.what());
      if (std::exchange(last_failure, error.what()) != error.what())
        report({Severity::warning, "log_failure", last_failure + "; the daemon keeps trying"});
    }
    if (signals.arrive_within(pause)) return nullptr;
  }
}

}  // namespace

Exit daemon(const Invocation& invocation) {
  tm::Settings settings = invocation.full_settings();
  settings.time_between_looks = time_between_looks;
  settings.spares_table_log = false;
  const auto place = where_to_listen(invocation, settings);
  const StopSignals signals;
  const base::Diagnostics report = [as_json = invocation.has("json")](const base::Diagnostic& told) {
    print(told, as_json);
  };
  flextx_set_diagnostics(invocation.has("json") ? print_from_hook<true> : print_from_hook<false>, nullptr);
  {
    Monitor monitor(settings.name);
    std::optional<net::Listener> listener;
    try {
      if (place) listener.emplace(*place, std::bind_front(&Monitor::answer, &monitor), report);
    } catch (const std::runtime_error& error) {
      throw BadInput(error.what());
    }
    if (auto engine = start(settings, report, monitor, signals)) {
      monitor.set_engine(std::move(engine));
      report({Severity::info, "started", "recovering for " + settings.name});
      while (!signals.arrive_within(24h)) continue;
    }
  }
  report({Severity::info, "stopped", "what is unfinished stays in the log"});
  return Exit::done;
}

}  // namespace flextx::cli
