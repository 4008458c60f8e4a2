// An operator's actions on a transaction.
#include <algorithm>

#include "base/text.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/runtime/branch_set.hpp"

namespace flextx::tm::admin {
namespace {

bool contradicts_the_log(const Item& item, Decision decision) {
  return item.kind != Kind::promised && item.kind != Kind::unknown_log &&
         item.is_committed() != (decision == Decision::commit);
}

// The decision needs no force if recovery would give it too.
base::Refusal objection_to(const Item& item, Decision decision) {
  if (item.kind == Kind::promised) return "its superior may decide otherwise";
  if (item.kind == Kind::unknown_log)
    return "this log cannot tell whether its process is alive, or what that has decided";
  if (!contradicts_the_log(item, decision)) return {};
  return item.is_committed() ? "its commit is logged, so some branches may have committed"
                             : "no commit is logged, so some branches may have rolled back";
}

bool may_be_prepared(const Item::Branch& branch) {
  return branch.listed || branch.state == Item::Branch::State::unreachable;
}

std::vector<CommitRecord::Finished> fates_of(const Item& item) {
  std::vector<CommitRecord::Finished> fates;
  for (const Item::Branch& branch : item.branches) {
    const bool is_unconfirmed = branch.state == Item::Branch::State::unconfirmed;
    fates.push_back({branch.name, is_unconfirmed ? Outcome::committed : branch.outcome});
  }
  return fates;
}

// The transaction itself, and not one of its heuristic outcomes.
const Item* find_transaction(const Overview& overview, const TransactionId& id) {
  const auto found = std::ranges::find_if(overview.items, [&](const Item& item) {
    return item.id == id && item.kind != Kind::heuristic && !item.plan;
  });
  return found == overview.items.end() ? nullptr : &*found;
}

constexpr const char* was_not_finished = "it was not finished then";
constexpr const char* is_overruled =
    "refused: an operator has forced the opposite already, and that is final";
constexpr const char* is_alive = "its process is alive, and may be finishing it; stop that first";

// Throws unless the operator may give that decision.
Item examine(Coordinator& coordinator, const TransactionId& id, Decision decision, bool is_forced) {
  const Overview overview = look(coordinator, base::Duration::zero());
  const bool is_plan = require_unfinished(overview, id).front()->plan.has_value();
  const Item* const item = find_transaction(overview, id);
  if (item == nullptr)
    throw BadInput(is_plan ? "that is a plan; use flextx retry, role or abort"
                           : "it is not in doubt; once its data is repaired, use flextx forget");
  if (item->has_owner) throw Refused(is_alive);
  if (!overview.knows_incarnations)
    throw Refused("the log cannot be read, so its process may be alive; see flextx list");
  if (item->forced && item->forced != decision) throw Refused(is_overruled);
  if (contradicts_the_log(*item, decision) && std::ranges::none_of(item->branches, may_be_prepared))
    throw Refused("it is too late: no branch is prepared any more");
  if (const base::Refusal objection = objection_to(*item, decision); objection && !is_forced)
    throw Refused("refused: " + *objection + "; if you have checked the data, add --force");
  return *item;
}

// A recovery pass that is under way has not heard of the decision, and a branch of another log is beyond
// recovery's reach. Returns the errors of the branches that may have ended otherwise.
std::vector<std::string> deliver_forced(Coordinator& coordinator, const Item& item,
                                        const OperatorAction& action) {
  std::vector<std::string> errors;
  for (const Item::Branch& branch : item.branches) {
    if (!branch.listed || coordinator.find(resource_of(branch.name)) == nullptr) continue;
    BranchSet one(coordinator);
    one.add(*item.id, {branch.name, coordinator.connection_to(branch.name)}, {Branch::State::maybe_prepared},
            "", "", parse_xid(*branch.listed).value().log);
    one.deliver(action.decision(), base::Duration::zero());
    const BranchSet::Report report = one.report().front();
    if ((report.is_acknowledged() || report.branch.state == Branch::State::finished) &&
        report.was_still_prepared()) {
      complete_forced(coordinator.log, action, branch.name);
    } else {
      errors.push_back(report.enlistment.error);
    }
  }
  return errors;
}

// Without the decision, a prepared branch would be rolled back, a peer told to, and a replay lost.
bool needs_its_decision(Coordinator& coordinator, const Item& item) {
  const auto is_prepared = [](const Item::Branch& branch) { return branch.listed.has_value(); };
  const auto is_owed = [&](const CommitRecord::Participant& one) {
    const std::string name = resource_of(one.resource);
    return coordinator.peers.contains(name) || (!one.script.empty() && coordinator.find(name) != nullptr);
  };
  return std::ranges::any_of(item.branches, is_prepared) ||
         std::ranges::any_of(item.record->participants, is_owed);
}

void drop_decision(DecisionLog& log, const TransactionId& id) {
  std::vector<CommitRecord> rest = log.read(id.incarnation);
  std::erase_if(rest, [&](const CommitRecord& record) { return record.sequence == id.sequence; });
  log.retain(id.incarnation, rest);
  log.sync();
}

// Force drops a commit that is kept only for resources that are gone, or that cannot vouch for it.
bool wind_up(Coordinator& coordinator, const Overview& overview, const TransactionId& id, bool is_forced) {
  if (overview.has(Kind::unreachable) || !overview.knows_incarnations) return false;
  const Item* const left = find_transaction(overview, id);
  if (left == nullptr) return true;
  if (!is_forced && left->kind == Kind::unconfirmed) return true;
  if (!is_forced || !left->record || !left->is_committed() || needs_its_decision(coordinator, *left))
    return false;
  drop_decision(coordinator.log, id);
  return true;
}

// The branches that have not ended as the decision says, or may not have. Empty if there are none.
std::string describe_dissenters(const Overview& overview, const OperatorAction& action) {
  std::vector<std::string> dissenters;
  for (const Item* item : overview.about(action.subject)) {
    if (item->kind != Kind::heuristic) continue;
    const Item::Branch& branch = item->branches.front();
    if (branch.outcome == intended_outcome(action.decision())) continue;
    const bool is_known = branch.outcome.value_or(Outcome::hazard) != Outcome::hazard;
    dissenters.push_back(
        branch.name + (is_known ? std::string(" was ") + branch.state_text() : " may have ended otherwise"));
  }
  return base::join(dissenters);
}

}  // namespace

std::vector<const Item*> require_unfinished(const Overview& overview, const TransactionId& id) {
  std::vector<const Item*> items = overview.about(id);
  if (!items.empty()) return items;
  for (const auto& [step, plan] : overview.prepared_steps) {
    if (step == id) throw BadInput("that is a step of a plan; see flextx show " + to_text(plan));
  }
  for (const Item& item : overview.items) {
    if (!item.id)
      throw std::runtime_error(to_text(id) + " was not found, but not all could be seen: " + item.reason);
  }
  throw BadInput("nothing unfinished has the id " + to_text(id) + "; see flextx list");
}

void tidy_history(Coordinator& coordinator) try {
  prune_history(coordinator.log, coordinator.clock.moment());
} catch (const std::runtime_error&) {  // Ignored: `flextx list --history` names a record that is damaged.
}

Resolution resolve(Coordinator& coordinator, RecoverySource& source, OperatorAction action) {
  const TransactionId id = action.subject;
  const Decision decision = action.decision();
  Item item = examine(coordinator, id, decision, action.is_forced);
  if (item.kind != Kind::unknown_log) {
    if (!coordinator.log.fence(id.incarnation)) throw Refused(is_alive);
    // Until the fence, a decision could still land.
    item = examine(coordinator, id, decision, action.is_forced);
  }

  action.when = coordinator.clock.moment();
  action.refusal = was_not_finished;  // which is what stays if this command is cut short
  // The log knows neither a superior's decision nor what has become of the data, so the operator has to look.
  if (item.kind == Kind::promised || contradicts_the_log(item, decision)) {
    for (const Item::Branch& branch : item.branches) action.add_branch(branch.name);
  }
  tidy_history(coordinator);
  // After a crash from here on, or an outage, recovery gives the remaining branches this decision, and
  // records how they end. Nothing is recorded before, since the opposite decision may win.
  if (!put_decision(coordinator.log, action)) throw Refused(is_overruled);
  // An earlier command that forced the same decision may have been cut short before it recorded anything.
  const OperatorAction forced =
      action.branches().empty() ? History(coordinator.log).operator_decision_on(id).value_or(action) : action;
  if (!forced.branches().empty()) record_forced(coordinator.log, forced, fates_of(item));
  Resolution result;
  if (objection_to(item, decision)) result.errors = deliver_forced(coordinator, item, forced);
  if (item.kind != Kind::unknown_log) recover(coordinator, source);

  const Overview overview = look(coordinator, base::Duration::zero());
  result.is_finished = wind_up(coordinator, overview, id, action.is_forced);
  if (!result.is_finished) return result;
  result.is_heuristic = std::ranges::count(overview.about(id), Kind::heuristic, &Item::kind) > 0;
  result.shortfall = describe_dissenters(overview, action);
  if (result.shortfall.empty() && !result.errors.empty())
    result.shortfall = "another process finished a branch, perhaps the other way";
  action.refusal = result.shortfall;
  update_decision(coordinator.log, action);
  return result;
}

std::size_t forget(Coordinator& coordinator, OperatorAction action) {
  DecisionLog& log = coordinator.log;
  const std::vector<Heuristic> own = heuristics_of(log, action.subject);
  if (own.empty())
    throw BadInput("no heuristic outcome is recorded for " + to_text(action.subject) + "; see flextx list");
  action.when = coordinator.clock.moment();
  for (const Heuristic& heuristic : own) action.add_branch(heuristic.resource);
  tidy_history(coordinator);
  // The action comes first, since it is what keeps recovery from recording the outcomes again.
  put_action(log, Register::history, action);
  for (const Heuristic& heuristic : own) log.forget(heuristic);
  return own.size();
}

}  // namespace flextx::tm::admin
