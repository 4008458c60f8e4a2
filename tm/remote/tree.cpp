#include <algorithm>

#include "tm/recovery/status_oracle.hpp"
#include "tm/remote/subordinates.hpp"

namespace flextx::tm::remote {
namespace {

Superior superior_in(const Message& message) {
  return to_superior(message.from, message.superior, message.branch);
}

// The shorter of the caller's deadline and this manager's own timeout.
base::Duration timeout_for(Coordinator& coordinator, const Message& call) {
  if (!call.deadline) return coordinator.default_timeout;
  const auto left =
      std::min<base::Duration>(*call.deadline - coordinator.clock.moment(), Transaction::longest_timeout);
  if (left <= base::Duration::zero())
    throw std::runtime_error(
        "the call's deadline has passed; if it cannot have, compare the two hosts' clocks");
  return coordinator.default_timeout > base::Duration::zero() ? std::min(left, coordinator.default_timeout)
                                                              : left;
}

// Null unless it is the very transaction that the superior knows.
Subordinates::Lease take(Subordinates& subordinates, const Message& message,
                         std::optional<std::uint64_t> call = {}) {
  if (subordinates.find(superior_in(message)) != message.subordinate.transaction) return nullptr;
  Subordinates::Lease lease = subordinates.take(superior_in(message), call);
  return lease && lease->id() == message.subordinate.transaction ? lease : nullptr;
}

Answer on_prepare(Subordinates& subordinates, const Message& request) {
  if (const Subordinates::Lease lease = take(subordinates, request)) return Subordinates::vote(*lease);
  if (subordinates.find(superior_in(request)) == request.subordinate.transaction)
    return {ReplyStatus::pending, "it is busy with its part"};
  if (request.subordinate.transaction.incarnation == subordinates.coordinator().log.incarnation())
    return {ReplyStatus::rolled_back, "its part has been rolled back, perhaps by its timeout"};
  return {ReplyStatus::elsewhere, "the process that had its part has ended, or cannot be reached"};
}

Answer on_decision(Subordinates& subordinates, const Message& request, Decision decision) {
  const Superior superior = superior_in(request);
  // The superior has never had a reply, so whatever is here is not wanted.
  if (decision == Decision::abort && request.subordinate == Place()) {
    const auto id = subordinates.find(superior);
    return id ? subordinates.conclude(superior, *id, decision) : Answer{ReplyStatus::rolled_back};
  }
  if (request.subordinate.log != subordinates.coordinator().log.id())
    return {ReplyStatus::elsewhere, "its part was prepared with another log"};
  return subordinates.conclude(superior, request.subordinate.transaction, decision);
}

Answer on_inquiry(Coordinator& coordinator, const Message& request) {
  const CommitRecord::Participant asker{request.from + "." + std::to_string(request.branch),
                                        to_prepare_token(request.subordinate)};
  switch (status_of_branch(coordinator, request.superior.log, request.superior.transaction,
                           [&](const CommitRecord::Participant& one) { return one == asker; })) {
    case TransactionStatus::committed: return {ReplyStatus::committed};
    case TransactionStatus::aborted: return {ReplyStatus::rolled_back};
    case TransactionStatus::prepared:
    case TransactionStatus::live: return {ReplyStatus::pending, "it has not decided yet"};
    case TransactionStatus::unknown: break;
  }
  return {ReplyStatus::elsewhere, "the transaction belongs to another of its processes, or to another log"};
}

Answer answer(Subordinates& subordinates, const Message& request) try {
  switch (request.kind) {
    case Kind::prepare: return on_prepare(subordinates, request);
    case Kind::commit: return on_decision(subordinates, request, Decision::commit);
    case Kind::rollback: return on_decision(subordinates, request, Decision::abort);
    case Kind::inquire: return on_inquiry(subordinates.coordinator(), request);
    default: return {ReplyStatus::working};
  }
} catch (const std::runtime_error& error) {
  return {ReplyStatus::pending, error.what()};
}

bool is_call(const Message& message) { return message.kind == Kind::call || message.kind == Kind::last_call; }

}  // namespace

// A duplicate that reaches another process, or comes late, is served. It cannot commit, because the caller
// takes only one reply, and its decision names the transaction that gave it.
IncomingCall join(Subordinates& subordinates, std::string_view token) {
  Message call = subordinates.peers().unseal(token, "the token");
  if (!is_call(call) || call.answer.status != ReplyStatus::none)
    throw std::runtime_error("the token is not that of a call");
  const base::Duration timeout = timeout_for(subordinates.coordinator(), call);
  if (call.call == 1) {
    auto lease = subordinates.begin(superior_in(call), timeout, call.lineage);
    if (!lease) throw std::runtime_error("the call is a duplicate of one that has been served");
    return {std::move(lease), std::move(call)};
  }
  auto lease = take(subordinates, call, call.call);
  if (!lease) {
    throw std::runtime_error(
        "the call is a duplicate, or the work of the earlier ones has been rolled back or is in another "
        "process");
  }
  return {std::move(lease), std::move(call)};
}

std::pair<std::string, Answer> reply(const Peers& peers, IncomingCall incoming) {
  Transaction& transaction = *incoming.transaction;
  Coordinator& coordinator = transaction.coordinator();
  // A branch on a foreign switch cannot wait unprepared for some other thread.
  const bool is_tied = std::ranges::any_of(transaction.connections(),
                                           [](const auto& connection) { return connection->is_foreign(); });
  const bool votes =
      incoming.call.kind == Kind::last_call || is_tied || !transaction.rollback_reason().empty();
  const Answer answer = votes ? Subordinates::vote(transaction) : Answer{ReplyStatus::working};
  incoming.call.subordinate = {coordinator.log.id(), transaction.id()};
  return {peers.seal(answer_to(std::move(incoming.call), answer)), answer};
}

Response respond(Subordinates& subordinates, std::string_view request) try {
  const Message message = subordinates.peers().unseal(request, "the message");
  if (is_call(message) || message.answer.status != ReplyStatus::none)
    throw std::runtime_error("the message is not a request");
  const Answer given = answer(subordinates, message);
  return {subordinates.peers().seal(answer_to(message, given)), false,
          given.status == ReplyStatus::elsewhere};
} catch (const std::exception& error) {
  return {error.what(), true};
}

}  // namespace flextx::tm::remote
