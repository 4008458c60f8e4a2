#include "tm/engine/admin/locks.hpp"

#include "base/text.hpp"

namespace flextx::tm::admin {
namespace {

// A plan may have thousands of prepared steps, and each takes its server a moment.
constexpr std::size_t most_branches_to_ask_about = 20;

xa::BranchLocks ask_for_locks(Coordinator& coordinator, const std::string& name, const xa::Xid& xid) try {
  Resource* const resource = coordinator.find(name);
  if (resource == nullptr) return {.unseen = "no resource named " + name + " is known here"};
  const std::shared_ptr<RmConnection> connection = resource->borrow_to_scan();
  xa::LockWaits* const server = connection->capabilities().lock_waits;
  if (server == nullptr) {
    return {.unseen = resource->traits().has_server || !resource->family()
                          ? "the resource does not tell what is locked"
                          : "it locks the whole database against writers, and cannot tell who waits"};
  }
  xa::BranchLocks locks;
  coordinator.resources.within_server_wait(*connection, [&] { locks = server->locks_of(xid); });
  return locks;
} catch (const std::runtime_error& error) {
  return {.unseen = error.what()};
}

// Keys and other sessions' statements are users' text.
xa::BranchLocks printable_locks(xa::BranchLocks locks) {
  for (auto* lines : {&locks.held, &locks.waiters}) {
    for (std::string& line : *lines) line = base::printable(line);
  }
  locks.unseen = base::printable(locks.unseen);
  return locks;
}

}  // namespace

std::map<std::string, xa::BranchLocks> locks_of(Coordinator& coordinator, const Item& item) {
  std::map<std::string, xa::BranchLocks> all;
  const auto add = [&](const std::string& name, const std::string& resource, const xa::Xid& xid) {
    all.emplace(name, all.size() < most_branches_to_ask_about
                          ? printable_locks(ask_for_locks(coordinator, resource, xid))
                          : xa::BranchLocks{.unseen = "only the first 20 branches are asked about"});
  };
  for (const Item::Branch& branch : item.branches) {
    if (branch.listed) add(branch.name, resource_of(branch.name), *branch.listed);
  }
  for (std::size_t step = 0; item.plan && step < item.plan->state.steps.size(); ++step) {
    const flex::Progress& progress = item.plan->state.steps[step];
    const flex::StepDefinition& written = item.plan->definition.steps[step];
    if (progress.effect == flex::Effect::held && progress.branch)
      add(written.name, written.resource, coordinator.xid(progress.branch->transaction, written.resource));
  }
  return all;
}

}  // namespace flextx::tm::admin
