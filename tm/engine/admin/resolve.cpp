// An operator's word on a transaction.
#include <algorithm>

#include "base/names.hpp"
#include "cli/plan_output.hpp"
#include "tm/engine/admin/actions.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::cli {
namespace {

using tm::Decision;

bool contradicts_the_log(const Item& item, Decision decision) {
  return item.kind != Kind::promised && item.kind != Kind::unknown_log &&
         item.is_committed() != (decision == Decision::commit);
}

// Why it takes force, or nothing if recovery would give that decision too.
std::string objection_to(const Item& item, Decision decision) {
  if (item.kind == Kind::promised) return "its superior may decide otherwise";
  if (item.kind == Kind::unknown_log)
    return "this log cannot tell whether its process is alive, or what that has decided";
  if (!contradicts_the_log(item, decision)) return "";
  return item.is_committed() ? "its commit is logged, so some branches may have committed"
                             : "no commit is logged, so some branches may have rolled back";
}

bool may_be_prepared(const Item::Branch& branch) {
  return branch.listed || branch.state == Item::Branch::State::unreachable;
}

std::vector<tm::CommitRecord::Finished> fates_of(const Item& item) {
  std::vector<tm::CommitRecord::Finished> fates;
  for (const Item::Branch& branch : item.branches) {
    const bool is_unconfirmed = branch.state == Item::Branch::State::unconfirmed;
    fates.push_back({branch.name, is_unconfirmed ? tm::Outcome::committed : branch.outcome});
  }
  return fates;
}

// The transaction itself, and not one of its heuristic outcomes.
const Item* find_transaction(const Overview& overview, const tm::TransactionId& id) {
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
Item examine(tm::Coordinator& coordinator, const tm::TransactionId& id, Decision decision, bool is_forced) {
  const Overview overview = look(coordinator, base::Duration::zero());
  const bool is_plan = require_unfinished(overview, id).front()->plan.has_value();
  const Item* const item = find_transaction(overview, id);
  if (item == nullptr)
    throw BadInput(is_plan ? "that is a plan; use flextx retry, role or abort"
                           : "it is not in doubt; once its data is repaired, use flextx forget");
  if (item->has_owner) throw Refused(is_alive);
  if (!overview.knows_runs)
    throw Refused("the log cannot be read, so its process may be alive; see flextx list");
  if (item->forced && item->forced != decision) throw Refused(is_overruled);
  if (contradicts_the_log(*item, decision) && std::ranges::none_of(item->branches, may_be_prepared))
    throw Refused("it is too late: no branch is prepared any more");
  if (const std::string objection = objection_to(*item, decision); !objection.empty() && !is_forced)
    throw Refused("refused: " + objection + "; if you have checked the data, add --force");
  return *item;
}

// A recovery pass that is under way has not heard of the decision. False if a branch may have gone to it.
bool finish_by_hand(tm::Coordinator& coordinator, const Item& item, const tm::OperatorAction& action,
                    Output& output) {
  const Decision decision = action.decision();
  bool is_sure = true;
  for (const Item::Branch& branch : item.branches) {
    tm::Resource* const resource = coordinator.find(tm::resource_of(branch.name));
    if (!branch.listed || resource == nullptr) continue;
    const auto connection = resource->borrow(tm::Resource::Pool::coordinator);
    // Berkeley DB lists an XID without its lengths.
    connection->submit(decision == Decision::commit ? xa::Call::commit : xa::Call::rollback,
                       tm::to_xid(tm::parse_xid(*branch.listed).value()));
    const xa::Code code = connection->complete();
    if (code == xa::Code::ok || (decision == Decision::abort && xa::is_rollback(code))) {
      tm::complete_forced(coordinator.log, action, branch.name);
      continue;
    }
    output.error(printable(connection->error()));
    is_sure = false;
  }
  return is_sure;
}

// Without the decision, a prepared branch would be rolled back, a peer told to, and a replay lost.
bool needs_its_decision(tm::Coordinator& coordinator, const Item& item) {
  const auto is_prepared = [](const Item::Branch& branch) { return branch.listed.has_value(); };
  const auto is_owed = [&](const tm::CommitRecord::Participant& one) {
    const std::string name = tm::resource_of(one.resource);
    return coordinator.peers.contains(name) || (!one.script.empty() && coordinator.find(name) != nullptr);
  };
  return std::ranges::any_of(item.branches, is_prepared) ||
         std::ranges::any_of(item.record->participants, is_owed);
}

void drop_decision(tm::DecisionLog& log, const tm::TransactionId& id) {
  std::vector<tm::CommitRecord> rest = log.read(id.run);
  std::erase_if(rest, [&](const tm::CommitRecord& record) { return record.sequence == id.sequence; });
  log.retain(id.run, rest);
  log.sync();
}

// Force drops a commit that is kept only for resources that are gone, or that cannot vouch for it.
bool wind_up(tm::Coordinator& coordinator, const Overview& overview, const tm::TransactionId& id,
             bool is_forced) {
  if (overview.has(Kind::unreachable) || !overview.knows_runs) return false;
  const Item* const left = find_transaction(overview, id);
  if (left == nullptr) return true;
  if (!is_forced && left->kind == Kind::unconfirmed) return true;
  if (!is_forced || !left->record || !left->is_committed() || needs_its_decision(coordinator, *left))
    return false;
  drop_decision(coordinator.log, id);
  return true;
}

// The branches that have not ended as the decision says, or may not have. Empty if there are none.
std::string tell_strays(const Overview& overview, const tm::OperatorAction& action) {
  std::vector<std::string> strays;
  for (const Item* item : overview.about(action.subject)) {
    if (item->kind != Kind::heuristic) continue;
    const Item::Branch& branch = item->branches.front();
    if (branch.outcome == tm::intended_outcome(action.decision())) continue;
    const bool is_known = branch.outcome.value_or(tm::Outcome::hazard) != tm::Outcome::hazard;
    strays.push_back(branch.name +
                     (is_known ? std::string(" was ") + branch.state_text() : " may have ended otherwise"));
  }
  return base::join(strays);
}

}  // namespace

Exit resolve(const Invocation& invocation) {
  if (invocation.has("commit") == invocation.has("rollback"))
    throw UsageError("resolve takes one of --commit and --rollback");
  const Decision decision = invocation.has("commit") ? Decision::commit : Decision::abort;
  const bool is_forced = invocation.has("force");
  const tm::TransactionId id = invocation.id();
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  tm::Coordinator& coordinator = engine.coordinator();
  Output& output = invocation.output;

  Item item = examine(coordinator, id, decision, is_forced);
  if (item.kind != Kind::unknown_log) {
    if (!coordinator.log.fence(id.run)) throw Refused(is_alive);
    // Until then, a decision could still land.
    item = examine(coordinator, id, decision, is_forced);
  }

  tm::OperatorAction action =
      new_action(id, decision == Decision::commit ? tm::OperatorAction::Kind::commit
                                                  : tm::OperatorAction::Kind::roll_back);
  action.is_forced = is_forced;
  action.refusal = was_not_finished;  // which is what stays if this command is cut short
  // The log knows neither a superior's decision nor what has become of the data, so the operator has to look.
  if (item.kind == Kind::promised || contradicts_the_log(item, decision)) {
    for (const Item::Branch& branch : item.branches) action.add_branch(branch.name);
  }
  tidy_history(coordinator.log);
  // After a crash from here on, or an outage, recovery gives the remaining branches this decision, and
  // records how they end. Nothing is recorded before, since the opposite decision may win.
  if (!tm::put_decision(coordinator.log, action)) throw Refused(is_overruled);
  if (!action.branches().empty()) tm::record_forced(coordinator.log, action, fates_of(item));
  const bool is_sure =
      objection_to(item, decision).empty() || finish_by_hand(coordinator, item, action, output);
  if (item.kind != Kind::unknown_log) engine.recover();

  const Overview overview = look(coordinator, base::Duration::zero());
  const bool is_finished = wind_up(coordinator, overview, id, is_forced);
  output.set_flag("finished", is_finished);
  if (!is_finished) {
    output.line("It is not finished yet; see flextx list.");
    return Exit::attention;
  }
  action.refusal = tell_strays(overview, action);
  if (action.refusal->empty() && !is_sure)
    action.refusal = "another process finished a branch, perhaps the other way";
  tm::update_decision(coordinator.log, action);

  const bool is_heuristic = std::ranges::count(overview.about(id), Kind::heuristic, &Item::kind) > 0;
  const std::string deed = decision == Decision::commit ? "Committed" : "Rolled back";
  if (!is_heuristic && is_sure) {
    output.line(deed + ".");
    return Exit::done;
  }
  output.line(deed + " what was still prepared" +
              (action.refusal->empty() ? "" : ", but " + *action.refusal) +
              (is_heuristic ? ". Compare the data, then run flextx forget." : ". Check the data."));
  return Exit::attention;
}

Exit forget(const Invocation& invocation) {
  const tm::TransactionId id = invocation.id();
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  tm::DecisionLog& log = engine.coordinator().log;
  std::vector<tm::Heuristic> own = log.heuristics();
  std::erase_if(own, [&](const tm::Heuristic& heuristic) { return heuristic.transaction != id; });
  if (own.empty())
    throw BadInput("no heuristic outcome is recorded for " + tm::to_text(id) + "; see flextx list");
  tm::OperatorAction action = new_action(id, tm::OperatorAction::Kind::forget);
  for (const tm::Heuristic& heuristic : own) action.add_branch(heuristic.resource);
  tidy_history(log);
  // First, since it is what keeps recovery from recording them again.
  tm::put_action(log, tm::Register::history, action);
  for (const tm::Heuristic& heuristic : own) log.forget(heuristic);
  invocation.output.line("Forgot " + count_of(own.size(), "branch", "branches") + ".");
  invocation.output.set("forgotten", own.size());
  return Exit::done;
}

}  // namespace flextx::cli
