#include "tm/runtime/enlistment.hpp"

#include "tm/log/captions.hpp"
#include "tm/log/heuristics.hpp"

namespace flextx::tm {
namespace {

using xa::Code;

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
    case Operation::await_work:
    case Operation::decide:
    case Operation::recommit:
    case Operation::replay:
    case Operation::inquire:
    case Operation::record: break;
  }
  return std::nullopt;
}

}  // namespace

bool Enlistment::answers_later(Operation operation) const {
  if (operation == Operation::logical_prepare) return true;
  return to_xa(operation) && !shares_connection && (!connection || connection->answers_later());
}

void Enlistment::send(Operation operation) {
  const std::optional<xa::Call> call = to_xa(operation);
  FLEXTX_CHECK(call || (operation == Operation::logical_prepare && !custom));
  if (custom) {
    answer_ = custom->send(*call);
    return;
  }
  if (operation != Operation::logical_prepare) return connection->submit(*call, xid);
  try {
    const std::string marker = coordinator_.replayer.marker(transaction, connection->name());
    answer_ = [acknowledge = connection->database().markers().logical_prepare(marker)] {
      acknowledge();
      return Code::ok;
    };
  } catch (const std::exception&) {
    answer_ = [failure = std::current_exception()]() -> Code { std::rethrow_exception(failure); };
  }
}

Reply Enlistment::receive(const Call& call, const Branch& branch) {
  if (custom || call.operation == Operation::logical_prepare) {
    const Code code = await_answer();
    if (custom) prepare_token = custom->prepare_token();
    return {call, code};
  }
  const Code code = complete();
  const xa::Takeover* const takeover = connection->capabilities().takeover;
  if (call.operation == Operation::prepare && code == Code::ok && takeover != nullptr)
    prepare_token = takeover->prepare_token();
  if (call.operation == Operation::commit_one_phase && branch.state == Branch::State::logically_prepared) {
    Gate& gate = coordinator_.find(connection->name())->gate;
    code == Code::ok || xa::is_heuristic(code) ? gate.leave(transaction) : gate.lose(transaction);
  }
  const bool may_be_delivered = call.operation == Operation::commit && code == Code::unknown_xid &&
                                coordinator_.log.may_be_fenced(transaction.incarnation);
  return {.call = call, .code = code, .may_be_delivered = may_be_delivered};
}

Code Enlistment::complete() {
  const Code code = connection->complete();
  if (code != Code::ok) {
    error = connection->error();
    cause = connection->cause();
  }
  was_absent |= code == Code::unknown_xid;
  protocol_errors = code == Code::protocol || code == Code::invalid ? protocol_errors + 1 : 0;
  return code;
}

Code Enlistment::await_answer() try {
  return std::exchange(answer_, nullptr)();
} catch (const std::exception& failure) {
  error = resource_of(name) + ": " + failure.what();
  cause = xa::cause_of(failure);
  if (connection) coordinator_.find(connection->name())->has_markers = false;
  return xa::code_of(failure);
}

Reply Enlistment::make(const Call& call, const Branch& branch) {
  if (to_xa(call.operation)) {
    send(call.operation);
    return receive(call, branch);
  }
  if (call.operation == Operation::await_work) return {call, await_work() ? Code::ok : Code::rb_rollback};
  if (call.operation == Operation::record) return {call, record(branch.outcome.value())};
  if (connection) return make_on_connection(call);
  // A custom participant's acknowledgement is final, on whichever try it comes.
  return {call, call.operation == Operation::inquire ? Code::ok
                                                     : make({call.branch, Operation::commit}, branch).code};
}

Reply Enlistment::make_on_connection(const Call& call) {
  // A commit that an operator has forced may have no record, and so no prepare token.
  xa::Takeover* const takeover = prepare_token.empty() ? nullptr : connection->capabilities().takeover;
  std::string prefix;  // a failure to open names the resource by itself
  try {
    if (takeover != nullptr) connection->open();
    prefix = connection->name() + ": ";
    if (call.operation == Operation::replay) return {call, replay()};
    if (call.operation == Operation::inquire)
      return {call, Code::ok, takeover != nullptr ? takeover->fate(xid, prepare_token) : xa::Fate::gone};
    if (takeover != nullptr && !takeover->evict_owner(prepare_token))
      throw xa::Failure(Code::retry, "the connection that prepared the branch still holds it");
    connection->submit(xa::Call::commit, xid);
    return {call, complete()};
  } catch (const std::exception& failure) {
    error = prefix + failure.what();
    if (xa::code_of(failure) == Code::retry) return {call, Code::retry};
    connection->hang_up();
    return {call, Code::rm_failed};
  }
}

// A crash before this commit is durable aborts the transaction, and a crash after it commits the transaction.
Code Enlistment::decide(CommitRecord record) {
  // The record exists only if this branch has committed, and nothing else would tell an operator of it.
  record.finished.push_back({name, Outcome::committed});
  try {
    coordinator_.log.attach(transaction.incarnation, record, connection->database());
  } catch (const std::exception& failure) {
    error = connection->name() + ": " + failure.what();
    cause = xa::cause_of(failure);
    return Code::retry;  // the commit has not been tried
  }
  connection->submit(xa::Call::commit_one_phase, xid);
  return complete();
}

Code Enlistment::replay() {
  // A connection on which a commit failed may hold the marker, and ends when its successor opens.
  if (!connection->error().empty()) connection->hang_up();
  connection->open();
  xa::Takeover* const takeover = connection->capabilities().takeover;
  if (prepare_token.size() > sizeof(Gate::Place) && takeover != nullptr)
    takeover->evict_owner(std::string_view(prepare_token).substr(sizeof(Gate::Place)));
  const std::string divergence = coordinator_.replayer.replay(*connection, transaction, script);
  if (!divergence.empty()) error = divergence;
  coordinator_.find(connection->name())->gate.leave(transaction);
  return divergence.empty() ? Code::ok : Code::heuristic_rollback;
}

Code Enlistment::record(Outcome outcome) try {
  Heuristic heuristic{transaction, name, outcome, error};
  if (is_forgotten(coordinator_.log, heuristic)) return Code::ok;
  heuristic.caption = Captions(coordinator_.log).look_up(transaction);
  if (!label.empty()) heuristic.caption.label = label;
  if (!key.empty()) heuristic.caption.key = key;
  coordinator_.log.record(heuristic);
  ++coordinator_.metrics.heuristics;
  coordinator_.report(
      {base::Severity::error, "heuristic", describe(heuristic), to_text(transaction), resource_of(name)});
  return Code::ok;
} catch (const std::exception& failure) {
  error = failure.what();
  return Code::rm_failed;
}

void Enlistment::let_go() const {
  if (connection && connection->affinity() != xa::Affinity::none) connection->hang_up();
}

}  // namespace flextx::tm
