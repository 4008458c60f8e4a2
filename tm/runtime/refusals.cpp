#include "tm/runtime/refusals.hpp"

#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

constexpr std::string_view refusal_kind = "refusal";

}  // namespace

Refusals read_refusals(NoteStore& log) {
  Refusals refusals;
  for (auto& [name, reason] : log.notes(refusal_kind, "")) {
    if (auto branch = format::parse_branch_name(name))
      refusals.emplace(std::move(*branch), std::move(reason));
  }
  return refusals;
}

void erase_past_refusals(NoteStore& log, Refusals refusals, const RecoveryInput& input) {
  if (refusals.empty()) return;
  for (const auto& [resource, scan] : input.scans) {
    if (!scan)
      std::erase_if(refusals,
                    [&, &down = resource](const auto& one) { return resource_of(one.first.second) == down; });
    for (const xa::Xid& xid : scan.value_or(std::vector<xa::Xid>())) {
      if (const auto id = parse_xid(xid)) refusals.erase({id->transaction, id->resource});
    }
  }
  for (const auto& [branch, reason] : refusals)
    log.erase_note(refusal_kind, to_text(branch.first) + "." + branch.second);
}

void report_refusal(Coordinator& coordinator, const TransactionId& id, Decision decision,
                    const std::string& branch, const std::string& reason) {
  coordinator.report({base::Severity::error, "undelivered",
                      reason + "; transaction " + to_text(id) + " has yet to " +
                          (decision == Decision::commit ? "commit" : "roll back") +
                          " there, and waiting will not cure that; mend the resource manager, or finish the "
                          "branch with its own tools",
                      to_text(id), resource_of(branch)});
  try {
    coordinator.log.put_note(refusal_kind, to_text(id) + "." + branch, reason);
  } catch (const std::runtime_error&) {  // Ignored: recovery meets the refusal too, and tries again.
  }
}

}  // namespace flextx::tm
