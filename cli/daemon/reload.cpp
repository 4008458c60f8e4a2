#include "cli/daemon/reload.hpp"

#include <algorithm>
#include <set>

namespace flextx::cli {
namespace {

[[noreturn]] void refuse_other_log() {
  throw Refused("[log] leads to another log; to change the log, restart the daemon");
}

// A copy of a log has the same id, so the id alone would not do.
bool names_same_log(const tm::Settings& a, const tm::Settings& b) {
  if (a.log_host() != nullptr && b.log_host() != nullptr) return a.log_host()->name == b.log_host()->name;
  std::error_code ignored;
  return a.log_directory == b.log_directory ||
         std::filesystem::equivalent(a.log_directory, b.log_directory, ignored);
}

bool is_configured(const tm::Settings& settings, const std::string& name) {
  return std::ranges::count(settings.resources, name, &tm::ResourceSettings::name) > 0 ||
         std::ranges::count(settings.peers, name, &tm::remote::Peer::name) > 0;
}

// The resources and peers without which it cannot be finished.
std::set<std::string> needs_of(const Item& item) {
  std::set<std::string> names;
  if (!item.id || item.kind == Kind::heuristic) return names;
  for (const Item::Branch& branch : item.branches) names.insert(tm::resource_of(branch.name));
  if (item.record && item.record->superior) names.insert(item.record->superior->peer);
  if (item.plan) {
    for (const tm::flex::StepDefinition& step : item.plan->definition.steps) names.insert(step.resource);
  }
  return names;
}

void require_kept(const Overview& overview, const tm::Settings& current, const tm::Settings& next) {
  for (const Item& item : overview.items) {
    for (const std::string& name : needs_of(item)) {
      if (!is_configured(current, name) || is_configured(next, name)) continue;
      throw Refused(name + " is no longer configured, but " + tm::to_short_text(*item.id) +
                    " is unfinished and needs it; put it back, or restart the daemon to go on without it");
    }
  }
}

// Empty if the resource answers.
std::optional<std::string> scan_failure(tm::Resource& resource) try {
  resource.borrow_to_scan()->scan();
  if (resource.settings().shares_sessions) resource.new_connection()->open();  // as the steps of plans do
  return std::nullopt;
} catch (const xa::Failure& failure) {
  return tm::with_name(resource.name(), failure.what());
}

// A database that is down either way is no reason to refuse: the new settings may be meant for another.
void require_reachable(tm::Coordinator& running, tm::Coordinator& successor) {
  for (tm::Resource& resource : successor.resources.configured()) {
    tm::Resource* const before = running.find(resource.name());
    if (before == nullptr) continue;
    const std::optional<std::string> failure = scan_failure(resource);
    if (failure && !scan_failure(*before))
      throw Refused(*failure + "; its old settings still work, so correct the new ones");
  }
}

}  // namespace

void require_usable(const tm::Settings& current, const tm::Settings& next) {
  if (next.name != current.name)
    throw Refused("'name' has changed; to work for another manager, restart the daemon");
  for (const auto& listener : {next.listener, next.daemon_listener}) {
    if (listener) net::tls_for(*listener);
  }
  // An engine that cannot listen would only warn, and leave the peers without an answer.
  if (next.listener &&
      (!current.listener || to_text(current.listener->endpoint) != to_text(next.listener->endpoint)))
    net::listen_on(next.listener->endpoint, next.listener->is_shared);
}

std::unique_ptr<tm::Engine> open_successor(tm::Engine& running, const tm::Settings& current,
                                           const tm::Settings& next, const base::Diagnostics& report) {
  if (!names_same_log(current, next)) refuse_other_log();
  // Or else a mistyped URL would leave a new log in some other database.
  admin::require_log(next);
  auto successor = std::make_unique<tm::Engine>(next, report);
  if (successor->coordinator().log.id() != running.coordinator().log.id()) refuse_other_log();
  require_reachable(running.coordinator(), successor->coordinator());
  // The successor looks, since the old passwords may no longer work.
  require_kept(admin::look(successor->coordinator()), current, next);
  return successor;
}

}  // namespace flextx::cli
