#include "tm/runtime/protocol_errors.hpp"

#include "tm/log/captions.hpp"
#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

constexpr std::string_view refusal_kind = "refusal";

}  // namespace

ProtocolErrors read_protocol_errors(NoteStore& log) {
  ProtocolErrors protocol_errors;
  for (auto& [name, reason] : log.notes(refusal_kind, "")) {
    if (auto branch = format::parse_branch_name(name))
      protocol_errors.emplace(std::move(*branch), std::move(reason));
  }
  return protocol_errors;
}

void erase_past_protocol_errors(NoteStore& log, ProtocolErrors protocol_errors, const RecoveryInput& input) {
  if (protocol_errors.empty()) return;
  for (const auto& [resource, scan] : input.scans) {
    if (!scan)
      std::erase_if(protocol_errors,
                    [&, &down = resource](const auto& one) { return resource_of(one.first.second) == down; });
    for (const xa::Xid& xid : scan.value_or(std::vector<xa::Xid>())) {
      if (const auto id = parse_xid(xid)) protocol_errors.erase({id->transaction, id->resource});
    }
  }
  for (const auto& [branch, reason] : protocol_errors)
    log.erase_note(refusal_kind, to_text(branch.first) + "." + branch.second);
}

void report_protocol_error(Coordinator& coordinator, const TransactionId& id, Decision decision,
                           const std::string& branch, const std::string& reason) {
  coordinator.report({base::Severity::error, "undelivered",
                      reason + "; transaction " + to_text(id, Captions(coordinator.log).look_up(id)) +
                          " has yet to " + (decision == Decision::commit ? "commit" : "roll back") +
                          " there, and waiting will not cure that; mend the resource manager, or finish the "
                          "branch with its own tools",
                      to_text(id), resource_of(branch)});
  try {
    coordinator.log.put_note(refusal_kind, to_text(id) + "." + branch, reason);
  } catch (const std::runtime_error&) {  // Ignored: recovery meets the refusal too, and tries again.
  }
}

}  // namespace flextx::tm
