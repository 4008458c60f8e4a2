#include "tm/plans/holds.hpp"

#include <algorithm>

#include "tm/runtime/branch_set.hpp"

namespace flextx::tm {
namespace {

using State = Branch::State;

// Enough for a commit from another connection to be followed by the question whether it was made.
constexpr base::Duration time_to_confirm(5);

bool is_listed(RmConnection& connection, const TransactionId& transaction) {
  return std::ranges::any_of(connection.scan(), [&](const xa::Xid& xid) {
    const std::optional<BranchId> id = parse_xid(xid);
    return id && id->transaction == transaction && id->resource == connection.name();
  });
}

// As recovery would see it.
State state_after_scan(RmConnection& connection, const TransactionId& transaction, Decision decision) {
  if (is_listed(connection, transaction)) return State::in_doubt;
  // A branch that is gone, of a resource that cannot say how, is taken to have followed the decision.
  return decision == Decision::commit ? State::told : State::missing;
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
    const auto& [resource, branch, is_fresh, own_connection] = branches[i];
    try {
      const std::shared_ptr<RmConnection> connection =
          own_connection ? own_connection : coordinator.connection_to(resource);
      const State state =
          is_fresh ? State::prepared : state_after_scan(*connection, branch.transaction, decision);
      branch_set.add(branch.transaction, {resource, connection}, {state}, branch.prepare_token);
      tried.push_back(&results[i]);
    } catch (const std::exception& error) {
      results[i].retry_failure = error.what();
    }
  }
  branch_set.deliver(decision, time_to_confirm);
  for (std::size_t i = 0; const BranchSet::Report& report : branch_set.report())
    *tried[i++] = conclude(coordinator, report, decision);
  return results;
}

bool may_be_prepared(Coordinator& coordinator, const std::string& resource,
                     const TransactionId& transaction) try {
  return is_listed(*coordinator.connection_to(resource), transaction);
} catch (const std::exception&) {
  return true;  // its vote stands
}

}  // namespace flextx::tm
