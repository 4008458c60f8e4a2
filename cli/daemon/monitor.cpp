#include "cli/daemon/monitor.hpp"

#include <algorithm>

#include "cli/daemon/memory.hpp"
#include "cli/daemon/page.hpp"

namespace flextx::cli {
namespace {

using net::HttpResponse;

// However many ask, the databases are scanned no more often.
constexpr std::chrono::seconds freshness(1);
// A look reads every plan, so it is kept a second longer for each so many.
constexpr std::size_t plans_for_a_second = 5000;
constexpr std::size_t most_plans_shown = 500;

bool is_outage(const Item& item) { return item.kind == Kind::unreachable || item.kind == Kind::log_failure; }

// The value of "id" in the query, which as an id needs no decoding. Empty if there is none.
std::string id_in_query(const std::string& target) {
  for (const char* const start : {"?id=", "&id="}) {
    const std::size_t at = target.find(start);
    if (at != std::string::npos) return target.substr(at + 4, target.find('&', at + 4) - (at + 4));
  }
  return "";
}

}  // namespace

void Monitor::set_failure(std::string reason) {
  const std::lock_guard lock(mutex_);
  failure_ = std::move(reason);
}

void Monitor::set_engine(tm::Engine* engine, bool shows_parameters) {
  const std::lock_guard lock(mutex_);
  engine_ = engine;
  shows_parameters_ = shows_parameters;
  fresh_until_ = {};
}

void Monitor::note_reload(bool has_succeeded) {
  const std::lock_guard lock(mutex_);
  has_failed_to_reload_ = !has_succeeded;
}

Overview Monitor::look(const std::optional<tm::TransactionId>& besides) const {
  Overview seen = admin::look(engine_->coordinator(), admin::young_age, {most_plans_shown, besides});
  if (!shows_parameters_) page::hide_parameters(seen);
  if (!seen.left_out.empty()) return_free_memory();
  return seen;
}

const Overview& Monitor::overview() {
  if (engine_ == nullptr) {
    overview_ = {base::system_clock().moment(), {{Kind::log_failure, {}, failure_}}};
  } else if (base::has_passed(fresh_until_)) {
    overview_ = look(std::nullopt);
    fresh_until_ =
        base::deadline_in(freshness + std::chrono::seconds(overview_.left_out.size() / plans_for_a_second));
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
  std::array<double, admin::kinds> unfinished{};
  for (const Item& item : seen.items) ++unfinished.at(static_cast<std::size_t>(item.kind));
  for (const auto& [plan, kind] : seen.left_out) ++unfinished.at(static_cast<std::size_t>(kind));
  for (int kind = 0; const double number : unfinished) out.sample(number, "kind", to_string(Kind{kind++}));
  out.family("reload_failed", "gauge", "Whether the daemon has refused the last configuration that it read.");
  out.sample(has_failed_to_reload_ ? 1 : 0);
  if (engine_ != nullptr) engine_->coordinator().metrics.expose(out);
  return out.take();
}

HttpResponse Monitor::status(const std::string& id) {
  constexpr const char* html = "text/html; charset=utf-8";
  const Overview& seen = overview();
  if (id.empty()) return {.body = page::of_all(manager_, seen), .content_type = html};
  const auto is_it = [&](const tm::TransactionId& one) {
    return tm::to_text(one) == id || tm::to_short_text(one) == id;
  };
  const auto left_out =
      std::ranges::find_if(seen.left_out, is_it, [](const auto& plan) { return plan.first; });
  const std::optional<Overview> again =
      left_out == seen.left_out.end() ? std::nullopt : std::optional(look(left_out->first));
  const Overview& shown = again ? *again : seen;
  const auto found =
      std::ranges::find_if(shown.items, [&](const Item& item) { return item.id && is_it(*item.id); });
  if (found == shown.items.end())
    return {.status = 404, .body = page::of_none(manager_), .content_type = html};
  return {.body = page::of_one(manager_, shown, *found->id, shows_parameters_), .content_type = html};
}

HttpResponse Monitor::answer(const net::HttpRequest& request) {
  if (request.method != "GET" && request.method != "HEAD")
    return {.status = 405, .body = "only GET and HEAD are served\n", .keeps_connection = false};
  const std::string path = request.target.substr(0, request.target.find('?'));
  const std::lock_guard lock(mutex_);
  if (path == "/") return status(id_in_query(request.target));
  if (path == "/metrics")
    return {.body = metrics(), .content_type = "text/plain; version=0.0.4; charset=utf-8"};
  if (path != "/healthz") return {.status = 404, .body = "there are /, /metrics and /healthz\n"};
  std::string outages;
  for (const Item& item : overview().items) outages += is_outage(item) ? item.reason + "\n" : "";
  return outages.empty() ? HttpResponse{.body = "ok\n"} : HttpResponse{.status = 503, .body = outages};
}

}  // namespace flextx::cli
