// Branches that answer their decision with XAER_PROTO or XAER_INVAL. Unlike an outage, that does not pass by
// itself, so it is told as an error, and the reason is kept in the log for `flextx list`.
#pragma once

#include <map>
#include <string>

#include "tm/protocol/recovery_plan.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// The reasons, by transaction and branch.
using ProtocolErrors = std::map<std::pair<TransactionId, std::string>, std::string>;

// Throws std::runtime_error.
ProtocolErrors read_protocol_errors(NoteStore& log);
// Of the refusals read before the scans, erases those whose branches are gone. Throws likewise.
void erase_past_protocol_errors(NoteStore& log, ProtocolErrors protocol_errors, const RecoveryInput& input);

// Tells the diagnostics, and the log if it can.
void report_protocol_error(Coordinator& coordinator, const TransactionId& id, Decision decision,
                           const std::string& branch, const std::string& reason);

}  // namespace flextx::tm
