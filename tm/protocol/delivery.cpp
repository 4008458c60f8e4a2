#include "tm/protocol/delivery.hpp"

namespace flextx::tm {
namespace {

using xa::Code;
using State = Branch::State;

bool move_to(Branch& branch, State state) {
  branch.state = state;
  return true;
}

bool retry_as(Branch& branch, State state) {
  branch.state = state;
  return false;
}

bool note_heuristic(Branch& branch, Outcome outcome) {
  branch.outcome = outcome;
  return move_to(branch, State::heuristic);
}

}  // namespace

std::optional<Operation> Delivery::next_operation(const Branch& branch) const {
  switch (branch.state) {
    case State::active: return Operation::end_failed;
    case State::idle:
    // A logically prepared branch cannot wait for an unknown decision. Should that turn out to be a commit,
    // it is replayed.
    case State::logically_prepared:
      return decision_ == Decision::commit ? Operation::commit_one_phase : Operation::rollback;
    case State::needs_replay: return Operation::replay;
    case State::prepared:
    case State::maybe_prepared:
      // Only the log can settle an unknown decision.
      if (decision_ == Decision::unknown) return std::nullopt;
      if (decision_ == Decision::abort) return Operation::rollback;
      return branch.state == State::prepared ? Operation::commit : Operation::recommit;
    case State::vanished:
    case State::needs_fate: return Operation::inquire;
    case State::heuristic: return Operation::record;
    case State::forgettable: return Operation::forget;
    case State::unconfirmed:
    case State::finished: break;
  }
  return std::nullopt;
}

Calls Delivery::round() const {
  Calls calls;
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    if (const auto operation = next_operation(branches_[i])) calls.push_back({i, *operation});
  }
  return calls;
}

Calls Delivery::on(const Reply& reply) {
  Branch& branch = branches_[reply.call.branch];
  const auto operation = advance(branch, reply) ? next_operation(branch) : std::nullopt;
  return operation ? Calls{{reply.call.branch, *operation}} : Calls{};
}

bool Delivery::advance(Branch& branch, const Reply& reply) {
  const Code code = reply.code;
  if (xa::is_heuristic(code) && reply.call.operation != Operation::end_failed &&
      reply.call.operation != Operation::forget) {
    branch.complete_heuristically(code, decision_);
    // A replay needs no xa_forget: its marker holds the outcome, and is erased with the decision.
    branch.remembered = reply.call.operation != Operation::replay;
    return true;
  }
  switch (reply.call.operation) {
    case Operation::end_failed: return move_to(branch, State::idle);
    case Operation::commit_one_phase:  // a reader has nothing to lose
      return move_to(branch, code != Code::ok && branch.state == State::logically_prepared
                                 ? State::needs_replay
                                 : State::finished);
    case Operation::replay: return code == Code::ok && move_to(branch, State::finished);
    case Operation::commit:
    case Operation::recommit: return on_commit(branch, reply);
    case Operation::rollback: return on_rollback(branch, code);
    case Operation::inquire:
      if (code == Code::retry)
        return retry_as(branch, decision_ == Decision::abort ? State::prepared : State::maybe_prepared);
      return code == Code::ok && on_fate(branch, reply.fate);
    // The resource may forget a heuristic outcome only when the log has it.
    case Operation::record:
      return code == Code::ok && move_to(branch, branch.remembered ? State::forgettable : State::finished);
    case Operation::forget:
      return (code == Code::ok || code == Code::unknown_xid) && move_to(branch, State::finished);
    case Operation::end:
    case Operation::prepare:
    case Operation::logical_prepare:
    case Operation::await_work:
    case Operation::decide: break;
  }
  throw std::logic_error("phase two got a reply that belongs to phase one");
}

bool Delivery::on_commit(Branch& branch, const Reply& reply) {
  const Code code = reply.code;
  const bool first_try = branch.state == State::prepared;
  if (code == Code::ok && first_try) return move_to(branch, State::finished);
  // A server may acknowledge a commit from a second connection without making it, so ask afterwards.
  if (code == Code::ok) return retry_as(branch, State::needs_fate);
  if (code == Code::unknown_xid)
    return move_to(branch, first_try && !reply.may_be_delivered ? State::vanished : State::needs_fate);
  if (code == Code::rm_error || xa::is_rollback(code)) return note_heuristic(branch, Outcome::rolled_back);
  return retry_as(branch, State::maybe_prepared);
}

bool Delivery::on_rollback(Branch& branch, Code code) {
  // A branch that voted yes does not vanish by itself. Somebody may have committed it.
  if (code == Code::unknown_xid && branch.state == State::prepared) return move_to(branch, State::vanished);
  const bool undone =
      code == Code::ok || xa::is_rollback(code) || code == Code::unknown_xid || code == Code::rm_error;
  // Whatever the answer, work that was never prepared cannot commit. Other work keeps its state for
  // the next try, since a rollback is the same on any connection.
  return (undone || branch.state == State::idle || branch.state == State::logically_prepared) &&
         move_to(branch, State::finished);
}

bool Delivery::on_fate(Branch& branch, xa::Fate fate) {
  if (decision_ == Decision::abort)
    return fate == xa::Fate::committed ? note_heuristic(branch, Outcome::committed)
                                       : move_to(branch, State::finished);
  if (fate == xa::Fate::rolled_back) return note_heuristic(branch, Outcome::rolled_back);
  if (fate == xa::Fate::unconfirmed) return move_to(branch, State::unconfirmed);
  if (fate == xa::Fate::gone && branch.state == State::vanished)
    return note_heuristic(branch, Outcome::hazard);
  return move_to(branch, State::finished);
}

}  // namespace flextx::tm
