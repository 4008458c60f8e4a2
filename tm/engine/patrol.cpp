#include "tm/engine/patrol.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

bool has_catalog_changed(Coordinator& coordinator) {
  const Resources::List before = coordinator.resources.all();
  const auto is_same = [](const Resource& one, const Resource& other) { return &one == &other; };
  return !coordinator.catalog.refresh().empty() ||
         !std::ranges::equal(before, coordinator.resources.all(), is_same);
}

}  // namespace

bool patrol_finds_work(Coordinator& coordinator, const std::set<Uuid>& alive) try {
  DecisionLog& log = coordinator.log;
  const auto is_unattended = [&](const std::optional<BranchId>& branch) {
    if (!branch || branch->manager != coordinator.manager) return false;
    const Uuid& owner = branch->transaction.incarnation;
    if (owner == log.incarnation()) return coordinator.transactions.is_over(branch->transaction);
    return !alive.contains(owner);
  };
  if (has_catalog_changed(coordinator)) return true;
  for (Resource& resource : coordinator.resources.all()) {
    const std::vector<xa::Xid> listed =
        resource.name() == log.host() ? log.scan_host() : resource.borrow_to_scan()->scan();
    if (std::ranges::any_of(listed, is_unattended, parse_xid)) return true;
  }
  for (const auto& [kind, list_prepared] : coordinator.factories()) {
    for (const auto& [key, participant] : list_prepared()) {
      if (is_unattended(parse_key(key))) return true;
    }
  }
  return false;
} catch (const std::exception&) {
  return true;  // a pass reports it
}

}  // namespace flextx::tm
