#include "tm/protocol/recovery_plan.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

using Obstacle = RecoveryPlan::Obstacle;
using BranchKey = std::pair<TransactionId, std::string>;

class Planner {
 public:
  explicit Planner(const RecoveryInput& input) : input_(input) {}

  RecoveryPlan plan() && {
    for (const auto& [resource, scan] : input_.scans) {
      if (!scan) continue;
      for (const xa::Xid& xid : *scan) consider_listed(resource, xid);
    }
    for (const auto& [transaction, record] : input_.decisions) {
      for (const auto& participant : record.participants) consider_decided(transaction, participant);
    }
    std::ranges::stable_sort(
        replays_, {}, [](const auto& task) -> const std::string& { return task.participant.prepare_token; });
    std::ranges::move(replays_, std::back_inserter(plan_.tasks));
    return std::move(plan_);
  }

 private:
  void consider_listed(const std::string& scanned, const xa::Xid& xid) {
    const std::optional<BranchId> id = parse_xid(xid);
    if (!id || id->manager != input_.manager) return;
    const bool configured = input_.scans.contains(resource_of(id->resource));
    // Resources on one server may list each other's branches.
    if (configured && resource_of(id->resource) != scanned) return;
    if (!listed_.emplace(id->transaction, id->resource).second) return;

    if (id->log == input_.log && input_.decisions.contains(id->transaction)) return;
    if (id->log != input_.log || !input_.has_all_decisions_of(id->transaction.incarnation))
      return plan_.unresolvable.push_back({id->transaction, id->resource, Obstacle::unknown_log});
    const TransactionStatus status = input_.status(id->transaction);
    const bool commits = status == TransactionStatus::committed;
    if (!commits && status != TransactionStatus::aborted) return;
    if (configured) {
      plan_.tasks.push_back({id->transaction,
                             commits ? Decision::commit : Decision::abort,
                             {id->resource, ""},
                             Branch::State::maybe_prepared});
    } else {
      plan_.unresolvable.push_back({id->transaction, id->resource, Obstacle::unknown_resource});
    }
  }

  void consider_decided(const TransactionId& transaction, const CommitRecord::Participant& participant) {
    const std::string resource = resource_of(participant.resource);
    const auto scan = input_.scans.find(resource);
    if (input_.peers.contains(resource)) {
      plan_.tasks.push_back({transaction, Decision::commit, participant, Branch::State::maybe_prepared});
    } else if (scan == input_.scans.end()) {
      plan_.unresolvable.push_back({transaction, participant.resource, Obstacle::unknown_resource});
    } else if (scan->second && !participant.script.empty()) {
      replays_.push_back({transaction, Decision::commit, participant, Branch::State::needs_replay});
    } else if (scan->second) {
      const bool listed = listed_.contains({transaction, participant.resource});
      plan_.tasks.push_back({transaction, Decision::commit, participant,
                             listed ? Branch::State::maybe_prepared : Branch::State::needs_fate});
    }
  }

  const RecoveryInput& input_;
  std::set<BranchKey> listed_;
  RecoveryPlan plan_;
  std::vector<RecoveryPlan::Task> replays_;
};

}  // namespace

RecoveryPlan plan_recovery(const RecoveryInput& input) { return Planner(input).plan(); }

}  // namespace flextx::tm
