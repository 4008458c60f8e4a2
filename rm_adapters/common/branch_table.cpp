#include "rm_adapters/common/branch_table.hpp"

#include <algorithm>
#include <set>
#include <utility>

namespace flextx::rm {

using xa::Code;
using xa::Failure;

void BranchTable::add(const xa::Xid& xid, std::shared_ptr<Session> session, Owner owner) {
  const auto lock = lock_if_shared();
  if (!branches_.try_emplace(xid, Branch{State::active, std::move(session), owner, true}).second)
    throw Failure(Code::duplicate_xid, "a branch with this XID exists");
}

std::optional<BranchTable::Branch> BranchTable::acquire(const xa::Xid& xid,
                                                        std::initializer_list<State> allowed, Owner owner) {
  const auto lock = lock_if_shared();
  const auto found = branches_.find(xid);
  if (found == branches_.end()) return std::nullopt;
  Branch& branch = found->second;
  const bool bound_to_thread = branch.state == State::active || branch.state == State::suspended;
  if (branch.busy || (bound_to_thread && branch.owner != owner))
    throw Failure(Code::protocol, "another thread is using the branch");
  if (std::ranges::count(allowed, branch.state) == 0)
    throw Failure(Code::protocol, "the branch is in no state for this call");
  branch.busy = true;
  branch.owner = owner;
  return branch;
}

void BranchTable::release(const xa::Xid& xid, std::optional<State> next, std::optional<Failure> reason) {
  std::shared_ptr<Session> last_use;  // outlives the lock
  const auto lock = lock_if_shared();
  if (reason && xa::is_heuristic(reason->code())) next = State::heuristic;
  const auto entry = branches_.try_emplace(xid).first;
  Branch& branch = entry->second;
  if (!next || next == State::heuristic) last_use = std::move(branch.session);
  if (!next) {
    branches_.erase(entry);
    return;
  }
  branch.state = *next;
  branch.busy = false;
  branch.reason = std::move(reason);
}

void BranchTable::detach(const xa::Xid& xid) {
  if (!shared_) return release(xid, std::nullopt);
  // It stays in the table, so that a call out of turn is not told that there is no such branch.
  std::shared_ptr<Session> last_use;  // outlives the lock
  const auto lock = lock_if_shared();
  last_use = std::exchange(branches_[xid], {State::prepared}).session;
}

std::map<xa::Xid, BranchTable::Branch> BranchTable::acquire_for_close(Owner owner) {
  std::map<xa::Xid, Branch> acquired;
  const auto lock = lock_if_shared();
  for (auto& [xid, branch] : branches_) {
    if (branch.owner != owner) continue;
    branch.owner = nullptr;
    // One that has ended waits for whichever thread the transaction manager sends to finish it.
    const bool waits = shared_ && (branch.state == State::idle || branch.state == State::rollback_only);
    if (waits || !branch.session) continue;
    branch.busy = true;
    acquired.emplace(xid, branch);
  }
  return acquired;
}

bool BranchTable::holds(const Session& session) const {
  const auto lock = lock_if_shared();
  return std::ranges::any_of(branches_,
                             [&](const auto& entry) { return entry.second.session.get() == &session; });
}

std::vector<xa::Xid> BranchTable::reconcile(const std::vector<xa::Xid>& listed) {
  std::set<xa::Xid> all(listed.begin(), listed.end());
  const auto lock = lock_if_shared();
  // Another process has finished these. One that was prepared after the list was made goes too, which does no
  // harm: phase two needs no entry.
  std::erase_if(branches_, [&](const auto& entry) {
    const auto& [xid, branch] = entry;
    return branch.state == State::prepared && !branch.session && !branch.busy && !all.contains(xid);
  });
  for (const auto& [xid, branch] : branches_) {
    if (branch.state == State::heuristic) all.insert(xid);
  }
  return {all.begin(), all.end()};
}

}  // namespace flextx::rm
