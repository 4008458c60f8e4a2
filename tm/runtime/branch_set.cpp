#include "tm/runtime/branch_set.hpp"

#include <algorithm>

#include "tm/log/heuristics.hpp"
#include "tm/protocol/delivery.hpp"
#include "tm/runtime/protocol_errors.hpp"

namespace flextx::tm {
namespace {

using State = Branch::State;
using CommitMode = Branch::CommitMode;

constexpr base::Duration first_pause(2);
constexpr base::Duration longest_pause(250);

// Null for what asks nothing of a branch's server as a rule.
const char* span_for(Operation operation) {
  switch (operation) {
    case Operation::prepare:
    case Operation::logical_prepare: return "prepare";
    case Operation::commit:
    case Operation::commit_one_phase:
    case Operation::decide:
    case Operation::recommit: return "commit";
    case Operation::rollback: return "rollback";
    case Operation::replay: return "replay";
    case Operation::inquire: return "inquire";
    case Operation::forget: return "forget";
    case Operation::end:
    case Operation::end_failed:
    case Operation::await_work:
    case Operation::record: break;
  }
  return nullptr;
}

// The server commits while the application goes on, and the reply is read when the connection is next used.
void commit_unwatched(Coordinator& coordinator, const Enlistment& one) {
  coordinator.transactions.pin_until(one.transaction, coordinator.clock.now() + coordinator.delivery_wait);
  RmConnection& connection = *one.connection;
  connection.submit(xa::Call::commit, one.xid);
  connection.complete_later([&coordinator, &connection, id = one.transaction](xa::Code code) {
    if (code == xa::Code::ok) return coordinator.finish(id, connection.name());
    connection.hang_up();
  });
}

void commit_elsewhere(Coordinator& coordinator, const TransactionId& id,
                      const std::vector<CommitRecord::Participant>& all) {
  BranchSet branches(coordinator);
  for (const CommitRecord::Participant& one : all)
    branches.add(id, {one.resource, coordinator.connection_to(one.resource)}, {State::prepared},
                 one.prepare_token);
  const bool left_work = branches.complete(Decision::commit);
  coordinator.transactions.unpin(id);
  if (left_work) coordinator.background.wake_recovery();
}

}  // namespace

std::optional<std::string> BranchSet::Report::heuristic(Decision decision) const {
  if (!branch.outcome || branch.outcome == intended_outcome(decision)) return std::nullopt;
  return describe({enlistment.transaction, enlistment.name, *branch.outcome, enlistment.error});
}

void BranchSet::add(const TransactionId& id, Participant participant, Branch branch,
                    std::string prepare_token, std::string script, std::optional<Uuid> log) {
  constexpr std::size_t usual_count = 3;
  enlistments_.reserve(usual_count);
  branches_.reserve(usual_count);
  const auto sharer = std::ranges::find(enlistments_, participant.connection, &Enlistment::connection);
  const bool shares_connection = participant.connection && sharer != enlistments_.end();
  if (shares_connection) sharer->shares_connection = true;
  const BranchId branch_id{coordinator_.manager, log.value_or(coordinator_.log.id()), id, participant.name};
  Enlistment& added = enlistments_.emplace_back(coordinator_, branch_id, std::move(participant));
  added.prepare_token = std::move(prepare_token);
  added.script = std::move(script);
  added.label = label_;
  added.key = key_;
  added.shares_connection = shares_connection;
  branches_.push_back(branch);
}

// Each round sends the asynchronous calls first, so that the servers work while the other calls are made.
template <class Machine>
void BranchSet::drive(Machine& machine, Calls calls, const std::function<void(const Calls&)>& on_sent) {
  Calls sent;
  Calls blocking;
  sent.reserve(branches_.size());
  const auto feed = [&](const Reply& reply) {
    if (trace_ != nullptr) end_span(reply);
    std::ranges::copy(machine.on(reply), std::back_inserter(calls));
  };
  while (!calls.empty()) {
    sent.clear();
    blocking.clear();
    for (const Call& call : calls)
      (enlistments_[call.branch].answers_later(call.operation) ? sent : blocking).push_back(call);

    for (const Call& call : sent) {
      if (trace_ != nullptr) begin_span(call);
      enlistments_[call.branch].send(call.operation);
    }
    if (on_sent) on_sent(calls);
    calls.clear();
    for (const Call& call : blocking) {
      if (trace_ != nullptr) begin_span(call);
      Enlistment& one = enlistments_[call.branch];
      feed(call.operation == Operation::decide ? Reply{call, one.decide(commit_record())}
                                               : one.make(call, branches_[call.branch]));
    }
    for (const Call& call : sent) feed(enlistments_[call.branch].receive(call, branches_[call.branch]));
  }
}

void BranchSet::begin_span(const Call& call) {
  if (const char* const name = span_for(call.operation)) trace_->begin(name, enlistments_[call.branch].name);
}

void BranchSet::end_span(const Reply& reply) {
  const Enlistment& one = enlistments_[reply.call.branch];
  const bool has_succeeded = reply.code == xa::Code::ok || reply.code == xa::Code::read_only;
  trace_->end(one.name, has_succeeded ? "" : (one.error.empty() ? xa::to_string(reply.code) : one.error));
}

// ----- Phase one

Protocol BranchSet::choose_protocol() {
  // A lone branch commits in one phase whatever it did, so it is spared the question.
  for (std::size_t i = 0; branches_.size() > 1 && i < branches_.size(); ++i) {
    const RmConnection* const connection = enlistments_[i].connection.get();
    if (connection == nullptr) continue;
    branches_[i].role = connection->role();
    if (connection->is_logical()) branches_[i].mode = CommitMode::prepares_logically;
    if (connection->holds_log()) branches_[i].mode = CommitMode::decides;
  }
  if (const Protocol protocol = tm::choose_protocol(branches_); protocol != Protocol::two_phase)
    return protocol;
  // Even a reader can keep the log from writing to a database that has a single writer. Asked to prepare, it
  // lets go.
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    if (branches_[i].mode == CommitMode::decides && enlistments_[i].connection->traits().single_writer)
      branches_[i] = {
          .role = xa::Role::writer, .mode = CommitMode::prepares, .is_working = branches_[i].is_working};
  }
  return Protocol::two_phase;
}

base::Refusal BranchSet::choose_protocol_as_part() {
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    const RmConnection* const connection = enlistments_[i].connection.get();
    if (connection == nullptr) continue;
    branches_[i].role = connection->role();
    if (!connection->holds_log() || !connection->traits().single_writer) continue;
    if (branches_[i].role == xa::Role::writer)
      return connection->name() + ": it cannot both wait prepared and log that; keep the log in a directory";
    branches_[i].role = xa::Role::writer;  // Asked to prepare, a reader lets go of the file.
  }
  return {};
}

base::Refusal BranchSet::pass_gates(LogicalBranches& logical, bool logs) {
  std::vector<const RmConnection*> writers;
  for (std::size_t i = 0; logs && i < branches_.size(); ++i) {
    if (branches_[i].mode == CommitMode::prepares_logically && branches_[i].role == xa::Role::writer)
      writers.push_back(enlistments_[i].connection.get());
  }
  if (base::Refusal refusal = logical.pass(writers)) return refusal;
  for (Enlistment& one : enlistments_) {
    if (std::ranges::count(writers, one.connection.get()) == 0) continue;
    one.prepare_token = logical.prepare_token(*one.connection);
    one.script = logical.script(*one.connection)->encode();
  }
  return {};
}

Voting BranchSet::vote(Voting::Scope scope, std::string& reason, const std::function<bool()>& meanwhile) {
  Voting voting(branches_, scope);
  drive(voting, voting.start(), [&](const Calls& calls) {
    const Operation operation = calls.front().operation;
    const bool are_votes = operation == Operation::prepare || operation == Operation::logical_prepare;
    if (are_votes && !meanwhile()) voting.veto();
  });
  if (const auto& objection = voting.objection()) reason = enlistments_[objection->call.branch].error;
  return voting;
}

CommitRecord BranchSet::commit_record() const {
  CommitRecord record{enlistments_.front().transaction.sequence};
  record.label = label_;
  record.key = key_;
  record.participants.reserve(branches_.size());
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    const Enlistment& one = enlistments_[i];
    if (branches_[i].state == State::prepared || branches_[i].state == State::logically_prepared)
      record.participants.push_back({one.name, one.prepare_token, one.script});
  }
  return record;
}

// ----- Between the phases

void BranchSet::reconnect_to_log() {
  for (const Enlistment& one : enlistments_) {
    if (one.connection && one.connection->holds_log() && !one.connection->is_open())
      one.connection->refresh();
  }
}

void BranchSet::leave_thread() {
  for (Enlistment& one : enlistments_) {
    if (one.connection && one.connection->is_foreign()) one.connection.reset();
  }
}

void BranchSet::rejoin_thread() {
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    Enlistment& one = enlistments_[i];
    if (!one.connection && !one.custom && branches_[i].state != State::finished)
      one.connection = coordinator_.connection_to(one.name);
  }
}

void BranchSet::doubt_prepared() {
  for (Branch& branch : branches_) {
    if (branch.state == State::prepared) branch.state = State::maybe_prepared;
  }
}

// ----- Phase two

void BranchSet::deliver(Decision decision, base::Duration patience) {
  Delivery delivery(decision, branches_);
  for (Enlistment& one : enlistments_) one.protocol_errors = 0;
  const base::Instant deadline = coordinator_.clock.now() + patience;
  drive(delivery, delivery.round());
  for (base::Duration pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
    Calls again = delivery.round();
    std::erase_if(again, [&](const Call& call) { return enlistments_[call.branch].protocol_errors > 1; });
    if (again.empty() || coordinator_.clock.now() + pause > deadline) return;
    coordinator_.clock.sleep(pause);
    drive(delivery, std::move(again));
  }
}

bool BranchSet::complete(Decision decision) {
  // A prepare that went unanswered may still arrive after its rollback, and only a later scan will show it.
  bool left_work = std::ranges::count(branches_, State::maybe_prepared, &Branch::state) > 0;
  deliver(decision, coordinator_.delivery_wait);
  record_others_if_split(decision);

  for (const auto& [one, branch] : report()) {
    if (one.is_handed_over) continue;
    if (branch.state == State::finished) {
      if (decision == Decision::commit) coordinator_.finish(one.transaction, one.name);
      continue;
    }
    left_work = true;
    if (branch.state == State::unconfirmed) continue;
    one.let_go();
    if (decision == Decision::unknown) continue;
    if (one.protocol_errors > 0) {
      report_protocol_error(coordinator_, one.transaction, decision, one.name, one.error);
      continue;
    }
    const std::string id = to_text(one.transaction);
    coordinator_.report({base::Severity::warning, "undelivered",
                         one.error + "; recovery will finish transaction " +
                             with_caption(id, {std::string(label_), std::string(key_)}),
                         id, resource_of(one.name)});
  }
  return left_work;
}

void BranchSet::record_others_if_split(Decision decision) try {
  const Outcome intended = intended_outcome(decision);
  const auto dissents = [&](const Branch& branch) { return branch.outcome.value_or(intended) != intended; };
  if (std::ranges::none_of(branches_, dissents)) return;
  std::vector<CommitRecord::Finished> fates;
  for (const auto& [one, branch] : report()) {
    if (branch.role == xa::Role::writer) fates.push_back({one.name, branch.outcome.value_or(intended)});
  }
  record_other_branches(coordinator_.log, enlistments_.front().transaction, fates);
} catch (const std::runtime_error&) {  // Ignored: the heuristic outcome's own record is what counts.
}

void BranchSet::hand_over() {
  std::vector<std::size_t> movable;
  std::vector<CommitRecord::Participant> moved;
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    const Enlistment& one = enlistments_[i];
    if (branches_[i].state != State::prepared || one.custom) continue;
    const xa::Affinity affinity = one.connection->affinity();
    if (affinity == xa::Affinity::connection) {
      commit_unwatched(coordinator_, one);
      mark_handed_over(i);
    } else if (affinity == xa::Affinity::none) {
      movable.push_back(i);
      moved.push_back({one.name, one.prepare_token});
    }
  }
  if (moved.empty()) return;

  const TransactionId id = enlistments_.front().transaction;
  coordinator_.transactions.pin(id);
  if (!coordinator_.background.deliver_later(
          [&coordinator = coordinator_, id, moved] { commit_elsewhere(coordinator, id, moved); }))
    return coordinator_.transactions.unpin(id);
  for (const std::size_t i : movable) mark_handed_over(i);
}

void BranchSet::mark_handed_over(std::size_t index) {
  enlistments_[index].is_handed_over = true;
  branches_[index].state = State::finished;
}

}  // namespace flextx::tm
