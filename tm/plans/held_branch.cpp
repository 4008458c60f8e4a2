#include "tm/plans/held_branch.hpp"

#include <algorithm>

#include "tm/runtime/branch_set.hpp"

namespace flextx::tm {
namespace {

using State = Branch::State;

// Enough for a commit from another connection to be followed by the question whether it was made.
constexpr base::Duration time_to_confirm(5);

// Plans share their connections' scans, or n plans would each read a list of n branches.
bool is_listed(Coordinator& coordinator, RmConnection& connection, const HeldBranch& held) {
  return connection.lists(held.branch.transaction, held.in_doubt_since.value(), coordinator.clock);
}

State state_after_scan(bool is_listed, Decision decision) {
  // A branch that is gone, of a resource that cannot say how, is taken to have followed the decision.
  if (decision == Decision::commit) return is_listed ? State::maybe_prepared : State::needs_fate;
  // The scan may be old. A branch that has gone since then has vanished too, and its fate is asked for.
  return is_listed ? State::prepared : State::vanished;
}

Release conclude(Coordinator& coordinator, const BranchSet::Report& report, Decision decision) {
  const auto& [one, branch] = report;
  if (branch.state == State::finished) {
    coordinator.let_go(one.transaction);
    return {.finished = true, .heuristic = report.heuristic(decision).value_or("")};
  }
  if (branch.state == State::unconfirmed) return {};
  one.let_go();
  return {.retry_failure = one.error.empty() ? one.name + ": it has yet to confirm" : one.error};
}

}  // namespace

std::vector<Release> release(Coordinator& coordinator, std::span<const HeldBranch> branches,
                             Decision decision) {
  std::vector<Release> results(branches.size());
  std::vector<Release*> tried;
  BranchSet branch_set(coordinator);
  for (std::size_t i = 0; i < branches.size(); ++i) {
    const auto& [resource, branch, in_doubt_since, own_connection, is_unconfirmed] = branches[i];
    try {
      const std::shared_ptr<RmConnection> connection =
          own_connection ? own_connection : coordinator.connection_to(resource);
      // The proof may need all other branches to be gone, so many plans would ask for it many times.
      if (is_unconfirmed &&
          connection->would_rescan_too_soon(in_doubt_since.value(), coordinator.clock.now()))
        continue;
      const State state = in_doubt_since
                              ? state_after_scan(is_listed(coordinator, *connection, branches[i]), decision)
                              : State::prepared;
      branch_set.add(branch.transaction, {resource, connection}, {state}, branch.prepare_token);
      tried.push_back(&results[i]);
    } catch (const std::exception& error) {
      results[i].retry_failure = error.what();
    }
  }
  branch_set.deliver(decision, time_to_confirm);
  // However long the commit has taken, the question is cheaper now than in a retry, which begins with a scan.
  if (std::ranges::any_of(branch_set.report(), &BranchSet::Report::is_acknowledged))
    branch_set.deliver(decision, base::Duration::zero());
  for (std::size_t i = 0; const BranchSet::Report& report : branch_set.report())
    *tried[i++] = conclude(coordinator, report, decision);
  return results;
}

bool may_be_prepared(Coordinator& coordinator, const HeldBranch& held) try {
  return is_listed(coordinator, *coordinator.connection_to(held.resource), held);
} catch (const std::exception&) {
  return true;  // its vote stands
}

}  // namespace flextx::tm
