#include "tm/runtime/branch_set.hpp"

#include <algorithm>

#include "tm/log/heuristics.hpp"
#include "tm/protocol/delivery.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using xa::Code;

constexpr base::Duration first_pause = 2ms;
constexpr base::Duration longest_pause = 250ms;

// Empty for the operations that are more, or less, than one XA call.
std::optional<xa::Call> to_xa(Operation operation) {
  switch (operation) {
    case Operation::end: return xa::Call::end;
    case Operation::end_failed: return xa::Call::end_failed;
    case Operation::prepare: return xa::Call::prepare;
    case Operation::commit_one_phase: return xa::Call::commit_one_phase;
    case Operation::commit: return xa::Call::commit;
    case Operation::rollback: return xa::Call::rollback;
    case Operation::forget: return xa::Call::forget;
    case Operation::logical_prepare:
    case Operation::decide:
    case Operation::recommit:
    case Operation::replay:
    case Operation::inquire:
    case Operation::record: break;
  }
  return std::nullopt;
}

Code hear_custom(BranchSet::Entry& participant) try {
  return std::exchange(participant.answer, nullptr)();
} catch (const std::exception& error) {
  participant.error = resource_of(participant.name) + ": " + error.what();
  return xa::code_of(error);
}

Code complete(BranchSet::Entry& participant) {
  const Code code = participant.connection->complete();
  if (code != Code::ok) participant.error = participant.connection->error();
  participant.was_absent |= code == Code::unknown_xid;
  participant.refusals = code == Code::protocol || code == Code::invalid ? participant.refusals + 1 : 0;
  return code;
}

}  // namespace

void BranchSet::add(const TransactionId& id, std::shared_ptr<RmConnection> connection, Branch branch,
                    std::string prepare_token, std::string script) {
  std::string name = connection->name();
  add(id, Participant{std::move(name), std::move(connection)}, branch, std::move(prepare_token),
      std::move(script));
}

void BranchSet::add(const TransactionId& id, Participant participant, Branch branch,
                    std::string prepare_token, std::string script) {
  const xa::Xid xid = coordinator_.xid(id, participant.name);
  constexpr std::size_t usual_count = 3;
  participants_.reserve(usual_count);
  branches_.reserve(usual_count);
  const auto sharer = std::ranges::find(participants_, participant.connection, &Entry::connection);
  const bool shares_connection = participant.connection && sharer != participants_.end();
  if (shares_connection) sharer->shares_connection = true;
  participants_.push_back({std::move(participant), id, xid, std::move(prepare_token), std::move(script)});
  participants_.back().shares_connection = shares_connection;
  branches_.push_back(branch);
}

CommitRecord BranchSet::commit_record() const {
  CommitRecord record{participants_.front().transaction.sequence};
  record.participants.reserve(size());
  for (std::size_t i = 0; i < size(); ++i) {
    const Entry& one = participants_[i];
    if (branches_[i].state == Branch::State::prepared ||
        branches_[i].state == Branch::State::logically_prepared)
      record.participants.push_back({one.name, one.prepare_token, one.script});
  }
  return record;
}

void BranchSet::run(Voting& voting) { drive(voting, voting.start()); }

void BranchSet::deliver(Decision decision, base::Duration patience) {
  Delivery delivery(decision, branches_);
  for (Entry& participant : participants_) participant.refusals = 0;
  const base::Instant deadline = coordinator_.clock.now() + patience;
  drive(delivery, delivery.round());
  for (base::Duration pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
    Calls again = delivery.round();
    std::erase_if(again, [&](const Call& call) { return participants_[call.branch].refusals > 1; });
    if (again.empty() || coordinator_.clock.now() + pause > deadline) return;
    coordinator_.clock.sleep(pause);
    drive(delivery, std::move(again));
  }
}

// Each round first sends the calls that need not be waited for, so that the servers work while the rest are
// made.
template <class Machine>
void BranchSet::drive(Machine& machine, Calls calls) {
  Calls sent;
  Calls blocking;
  sent.reserve(size());
  while (!calls.empty()) {
    const auto blocks = [&](const Call& call) {
      if (call.operation == Operation::logical_prepare) return false;
      const Entry& one = participants_[call.branch];
      return !to_xa(call.operation) || one.shares_connection ||
             (one.connection && !one.connection->answers_later());
    };
    sent.clear();
    blocking.clear();
    std::ranges::partition_copy(calls, std::back_inserter(blocking), std::back_inserter(sent), blocks);
    calls.clear();
    const auto feed = [&](const Reply& reply) {
      std::ranges::copy(machine.on(reply), std::back_inserter(calls));
    };

    for (const Call& call : sent) send(call);
    for (const Call& call : blocking) feed(make_now(call));
    for (const Call& call : sent) feed(receive(call));
  }
}

void BranchSet::send(const Call& call) {
  Entry& participant = participants_[call.branch];
  if (participant.custom) {
    participant.answer = participant.custom->send(to_xa(call.operation).value());
    return;
  }
  RmConnection& connection = *participant.connection;
  if (call.operation != Operation::logical_prepare)
    return connection.submit(to_xa(call.operation).value(), participant.xid);
  try {
    participant.answer = [acknowledge = connection.database().markers().logical_prepare(
                              coordinator_.replayer.marker(participant.transaction, connection.name()))] {
      acknowledge();
      return Code::ok;
    };
  } catch (const std::exception&) {
    participant.answer = [error = std::current_exception()]() -> Code { std::rethrow_exception(error); };
  }
}

Reply BranchSet::receive(const Call& call) {
  Entry& participant = participants_[call.branch];
  if (participant.custom) {
    const Code code = hear_custom(participant);
    participant.prepare_token = participant.custom->prepare_token();
    return {call, code};
  }
  RmConnection& connection = *participant.connection;
  if (call.operation == Operation::logical_prepare) return {call, receive_logical_prepare(participant)};
  const Code code = complete(participant);
  if (call.operation == Operation::prepare && code == Code::ok &&
      connection.capabilities().fencing != nullptr)
    participant.prepare_token = connection.capabilities().fencing->prepare_token();
  if (call.operation == Operation::commit_one_phase &&
      branches_[call.branch].state == Branch::State::logically_prepared) {
    Gate& gate = coordinator_.find(connection.name())->gate;
    code == Code::ok || xa::is_heuristic(code) ? gate.leave(participant.transaction)
                                               : gate.lose(participant.transaction);
  }
  const bool may_be_delivered = call.operation == Operation::commit && code == Code::unknown_xid &&
                                coordinator_.log.may_be_fenced(participant.transaction.run);
  return {.call = call, .code = code, .may_be_delivered = may_be_delivered};
}

Code BranchSet::receive_logical_prepare(Entry& participant) try {
  return std::exchange(participant.answer, nullptr)();
} catch (const std::exception& error) {
  participant.error = participant.connection->name() + ": " + error.what();
  coordinator_.find(participant.connection->name())->has_markers = false;
  return xa::code_of(error);
}

Code BranchSet::decide(Entry& participant) {
  // The record exists only if this branch has committed, and nothing else would tell an operator of it.
  CommitRecord record = commit_record();
  record.finished.push_back({participant.name, Outcome::committed});
  try {
    coordinator_.log.attach(participant.transaction.run, record, participant.connection->database());
  } catch (const std::exception& error) {
    participant.error = participant.connection->name() + ": " + error.what();
    return Code::retry;  // the commit has not been tried
  }
  participant.connection->submit(xa::Call::commit_one_phase, participant.xid);
  return complete(participant);
}

Code BranchSet::replay(Entry& participant) {
  // A connection on which a commit failed may hold the marker, and ends when its successor opens.
  if (!participant.connection->error().empty()) participant.connection->hang_up();
  participant.connection->open();
  xa::Fencing* const fencing = participant.connection->capabilities().fencing;
  if (participant.prepare_token.size() > sizeof(Gate::Place) && fencing != nullptr)
    fencing->evict_owner(std::string_view(participant.prepare_token).substr(sizeof(Gate::Place)));
  const std::string divergence =
      coordinator_.replayer.replay(*participant.connection, participant.transaction, participant.script);
  if (!divergence.empty()) participant.error = divergence;
  coordinator_.find(participant.connection->name())->gate.leave(participant.transaction);
  return divergence.empty() ? Code::ok : Code::heuristic_rollback;
}

Reply BranchSet::make_now(const Call& call) {
  if (to_xa(call.operation)) {
    send(call);
    return receive(call);
  }
  Entry& participant = participants_[call.branch];
  if (call.operation == Operation::decide) return {call, decide(participant)};
  if (call.operation == Operation::record)
    return {call, record(participant, branches_[call.branch].outcome.value())};
  if (participant.connection) return make_on_connection(call);
  // A custom participant's acknowledgement is final, on whichever try it comes.
  return {call,
          call.operation == Operation::inquire ? Code::ok : make_now({call.branch, Operation::commit}).code};
}

Reply BranchSet::make_on_connection(const Call& call) {
  Entry& participant = participants_[call.branch];
  RmConnection& connection = *participant.connection;
  xa::Fencing* const fencing = connection.capabilities().fencing;
  std::string prefix;
  try {
    if (fencing != nullptr) connection.open();
    prefix = connection.name() + ": ";
    if (call.operation == Operation::replay) return {call, replay(participant)};
    if (call.operation == Operation::inquire) {
      return {
          call, Code::ok,
          fencing != nullptr ? fencing->fate(participant.xid, participant.prepare_token) : xa::Fate::gone};
    }
    if (fencing != nullptr && !fencing->evict_owner(participant.prepare_token)) {
      throw xa::Failure(Code::retry, "the connection that prepared the branch still holds it");
    }
    connection.submit(xa::Call::commit, participant.xid);
    return {call, complete(participant)};
  } catch (const std::exception& error) {
    participant.error = prefix + error.what();
    if (xa::code_of(error) == Code::retry) return {call, Code::retry};
    connection.hang_up();
    return {call, Code::rm_failed};
  }
}

Code BranchSet::record(Entry& participant, Outcome outcome) try {
  const Heuristic heuristic{participant.transaction, participant.name, outcome, participant.error};
  if (is_forgotten(coordinator_.log, heuristic)) return Code::ok;
  coordinator_.log.record(heuristic);
  ++coordinator_.metrics.heuristics;
  coordinator_.report({base::Severity::error, "heuristic", describe(heuristic),
                       to_text(participant.transaction), resource_of(participant.name)});
  return Code::ok;
} catch (const std::exception& error) {
  participant.error = error.what();
  return Code::rm_failed;
}

}  // namespace flextx::tm
