#include <algorithm>
#include <set>

#include "tm/log/table_log.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::tm {
namespace {

using Item = RecoveryReport::Item;
using Kind = RecoveryReport::Kind;

// A process that still runs with the other log finishes what it has in hand.
constexpr base::Duration time_to_finish = std::chrono::seconds(1);

std::vector<Item> traces_in(Coordinator& coordinator, RmConnection& connection) {
  std::vector<Item> found;
  const auto note = [&](std::string subject, const std::string& what) {
    found.push_back(
        {Kind::unknown_log, std::move(subject), connection.name(),
         connection.name() + ": " + what + "; run flextx recover with the earlier [log] setting"});
  };
  connection.refresh();
  connection.open();
  const auto other = TableLog::find_abandoned(connection.database().log_tables(), coordinator.name);
  if (other && *other != coordinator.log.id()) note("", "it holds another log, with unfinished work");
  if (!coordinator.log.spans_hosts()) return found;

  const std::string own = coordinator.marker_key("");
  for (const std::string& key : connection.database().markers().list(coordinator.name + "/")) {
    if (!key.starts_with(own))
      note(key, "the row " + key + " of flextx_steps shows unfinished work of another log");
  }
  return found;
}

// Asking it again would cost another timeout.
bool was_unreachable(const RecoveryReport& report, const Resource& resource) {
  return std::ranges::any_of(report.left, [&](const Item& item) {
    return item.kind == Kind::unreachable && item.resource == resource.name();
  });
}

}  // namespace

void report_other_logs(Coordinator& coordinator, RecoveryReport& report) {
  for (Resource& resource : coordinator.resources.all()) {
    if (!resource.family() || was_unreachable(report, resource)) continue;
    try {
      std::ranges::move(traces_in(coordinator, *resource.borrow_to_scan()), std::back_inserter(report.left));
    } catch (const std::runtime_error&) {  // Ignored: what cannot be seen is not harmed either.
    }
  }
}

void refuse_other_logs(Coordinator& coordinator, RecoverySource& source, RecoveryReport report) {
  // Log directories on several hosts see each other's branches all the time.
  const auto keep_obstacles = [&](RecoveryReport& seen) {
    if (!coordinator.log.spans_hosts())
      std::erase_if(seen.left, [](const Item& item) { return item.kind == Kind::unknown_log; });
    report_other_logs(coordinator, seen);
    std::erase_if(seen.left, [](const Item& item) { return item.kind != Kind::unknown_log; });
  };
  keep_obstacles(report);
  if (report.left.empty()) return;
  coordinator.clock.sleep(time_to_finish);
  RecoveryReport later = recovery_pass(coordinator, source);
  keep_obstacles(later);
  std::set<std::pair<std::string, std::string>> earlier;
  for (const Item& item : report.left) earlier.emplace(item.transaction, item.resource);
  for (const Item& item : later.left) {
    if (earlier.contains({item.transaction, item.resource}))
      throw std::runtime_error("[log] has changed while work was unfinished: " + item.message);
  }
}

}  // namespace flextx::tm
