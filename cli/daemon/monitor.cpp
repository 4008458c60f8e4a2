#include "cli/daemon/monitor.hpp"

#include <algorithm>

#include "cli/daemon/page.hpp"

namespace flextx::cli {
namespace {

using net::HttpResponse;

// However many ask, the databases are scanned no more often.
constexpr std::chrono::seconds freshness(1);

bool is_outage(const Item& item) { return item.kind == Kind::unreachable || item.kind == Kind::log_failure; }

}  // namespace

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

}  // namespace flextx::cli
