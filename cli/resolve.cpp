// An operator's word on a transaction.
#include <algorithm>

#include "cli/manual.hpp"
#include "cli/plan_output.hpp"
#include "tm/runtime/engine.hpp"
#include "tm/runtime/executor.hpp"

namespace flextx::cli {
namespace {

using tm::Verdict;

bool is_committed(const Item& item) { return item.decision && !item.decision->superior; }

// Why it takes force, or nothing.
std::string objection_to(const Item& item, Verdict verdict) {
  if (item.kind == Kind::promised) return "its superior may decide otherwise";
  if (is_committed(item))
    return verdict == Verdict::abort ? "its commit is logged, so some branches may have committed" : "";
  if (item.kind == Kind::unknown_log || verdict == Verdict::abort) return "";
  return "no commit is logged, so some branches may have rolled back";
}

void drop_decision(tm::DecisionLog& log, const tm::TransactionId& id) {
  std::vector<tm::Decision> rest = log.read(id.run);
  std::erase_if(rest, [&](const tm::Decision& decision) { return decision.sequence == id.sequence; });
  log.retain(id.run, rest);
  log.sync();
}

// For branches that recovery would finish the other way, or not at all.
void finish_by_hand(tm::Coordinator& coordinator, const Item& item, Verdict verdict, Output& output) {
  for (const Item::Branch& branch : item.branches) {
    tm::Resource* const resource = coordinator.find(tm::resource_of(branch.name));
    if (!branch.listed || resource == nullptr) continue;
    const auto link = resource->borrow(tm::Resource::Pool::coordinator);
    // Berkeley DB lists an XID without its lengths.
    link->submit(verdict == Verdict::commit ? xa::Call::commit : xa::Call::rollback,
                 tm::to_xid(tm::parse_xid(*branch.listed).value()));
    if (link->complete() != xa::Code::ok) output.error(printable(link->error()));
  }
}

// The log may not know the run at all, or be unable to read it.
void carry_out(tm::Coordinator& coordinator, const Item& item, Verdict verdict, Output& output) {
  if (is_committed(item) && verdict == Verdict::abort) drop_decision(coordinator.log, *item.id);
  if (item.kind == Kind::unknown_log || (!item.decision && verdict == Verdict::commit))
    return finish_by_hand(coordinator, item, verdict, output);
  tm::recover(coordinator, tm::Copies::trust);
}

}  // namespace

Exit resolve(const Invocation& invocation) {
  if (invocation.has("commit") == invocation.has("rollback"))
    throw UsageError("resolve takes one of --commit and --rollback");
  const Verdict verdict = invocation.has("commit") ? Verdict::commit : Verdict::abort;
  const tm::TransactionId id = invocation.id();
  tm::Engine engine(invocation.settings(), tm::no_diagnostics);
  tm::Coordinator& coordinator = engine.coordinator();
  Output& output = invocation.output;
  const auto in_doubt = [&](const Overview& overview) {
    const auto found = std::ranges::find_if(
        overview.items, [&](const Item& item) { return item.id == id && item.is_in_doubt(); });
    return found == overview.items.end() ? nullptr : &*found;
  };

  const Overview before = look(coordinator, base::Duration::zero());
  const bool is_plan = require_unfinished(before, id).front()->plan.has_value();
  const Item* const item = in_doubt(before);
  if (item == nullptr)
    throw BadInput(is_plan ? "that is a plan; use flextx retry, role or abort"
                           : "it is not in doubt; once its data is repaired, use flextx forget");
  if (item->has_owner || (item->kind != Kind::unknown_log && !coordinator.log.seize(id.run))) {
    output.error("its process is alive, and may be finishing it; stop that first");
    return Exit::failed;
  }
  if (const std::string objection = objection_to(*item, verdict);
      !objection.empty() && !invocation.has("force")) {
    output.error("refused: " + objection + "; if you have checked the data, add --force");
    return Exit::failed;
  }

  tm::Act act = new_act(id, verdict == Verdict::commit ? tm::Act::Kind::commit : tm::Act::Kind::roll_back);
  act.is_forced = invocation.has("force");
  tm::put_act(coordinator.log, tm::Register::history, act);
  carry_out(coordinator, *item, verdict, output);

  Overview after = look(coordinator, base::Duration::zero());
  // Without its decision, a branch that is still prepared somewhere would be rolled back.
  const Item* left = in_doubt(after);
  if (left != nullptr && act.is_forced && is_committed(*left) && !after.has(Kind::unreachable) &&
      std::ranges::none_of(left->branches,
                           [](const Item::Branch& branch) { return branch.listed.has_value(); })) {
    drop_decision(coordinator.log, id);
    left = nullptr;
  }
  output.set_flag("finished", left == nullptr && !after.has(Kind::unreachable));
  if (left != nullptr || after.has(Kind::unreachable)) {
    output.line("It is not finished yet; see flextx list.");
    return Exit::attention;
  }
  output.line(verdict == Verdict::commit ? "Committed." : "Rolled back.");
  return Exit::done;
}

Exit forget(const Invocation& invocation) {
  const tm::TransactionId id = invocation.id();
  tm::Engine engine(invocation.settings(), tm::no_diagnostics);
  tm::DecisionLog& log = engine.coordinator().log;
  std::vector<tm::Heuristic> own = log.heuristics();
  std::erase_if(own, [&](const tm::Heuristic& heuristic) { return heuristic.transaction != id; });
  if (own.empty())
    throw BadInput("no heuristic outcome is recorded for " + tm::to_text(id) + "; see flextx list");
  tm::put_act(log, tm::Register::history, new_act(id, tm::Act::Kind::forget));
  for (const tm::Heuristic& heuristic : own) log.forget(heuristic);
  invocation.output.line("Forgot " + count_of(own.size(), "branch", "branches") + ".");
  invocation.output.set("forgotten", own.size());
  return Exit::done;
}

}  // namespace flextx::cli
