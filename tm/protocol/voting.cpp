#include "tm/protocol/voting.hpp"

#include <algorithm>

namespace flextx::tm {

using xa::Code;
using State = Branch::State;
using CommitMode = Branch::CommitMode;

namespace {

bool is_writer(const Branch& branch) { return branch.role == xa::Role::writer; }
bool is_last(const Branch& branch) { return is_writer(branch) && branch.mode == CommitMode::decides; }

}  // namespace

Protocol choose_protocol(std::span<const Branch> branches) {
  const auto writers = std::ranges::count_if(branches, is_writer);
  if (writers == 0) return Protocol::none;
  if (writers == 1 && std::ranges::find_if(branches, is_writer)->mode != CommitMode::always_prepares)
    return Protocol::one_phase;
  return std::ranges::any_of(branches, is_last) ? Protocol::last_participant : Protocol::two_phase;
}

Calls Voting::start() {
  Calls calls;
  calls.reserve(branches_.size());
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    if (branches_[i].state == State::active) calls.push_back({i, Operation::end});
  }
  unanswered_ = calls.size();
  return calls.empty() ? next_stage() : calls;
}

Calls Voting::on(const Reply& reply) {
  Branch& branch = branches_[reply.call.branch];
  switch (reply.call.operation) {
    case Operation::end: on_ended(branch, reply); break;
    case Operation::prepare: on_vote(branch, reply); break;
    case Operation::logical_prepare: on_logical_prepare(branch, reply); break;
    case Operation::await_work: on_worked(branch, reply); break;
    default: on_one_phase(branch, reply);
  }
  return --unanswered_ > 0 ? Calls{} : next_stage();
}

void Voting::on_ended(Branch& branch, const Reply& reply) {
  branch.state = State::idle;
  if (reply.code != Code::ok) object(reply);
}

void Voting::on_vote(Branch& branch, const Reply& reply) {
  if (reply.code == Code::ok) {
    branch.state = State::prepared;
  } else if (reply.code == Code::read_only) {
    branch = {State::finished, xa::Role::reader};
  } else {
    // Only XA_RB* and XAER_NOTA say that the branch is over. After any other failure it may be prepared.
    const bool undone = xa::is_rollback(reply.code) || reply.code == Code::unknown_xid;
    branch.state = undone ? State::finished : State::maybe_prepared;
    object(reply);
  }
}

void Voting::on_logical_prepare(Branch& branch, const Reply& reply) {
  if (reply.code != Code::ok) return object(reply);
  branch.state = State::logically_prepared;
}

void Voting::on_worked(Branch& branch, const Reply& reply) {
  branch.is_working = false;
  if (reply.code != Code::ok) object(reply);
}

void Voting::on_one_phase(Branch& branch, const Reply& reply) {
  const Code code = reply.code;
  const bool undone = xa::is_rollback(code) || code == Code::rm_error || code == Code::unknown_xid;
  const bool not_tried =
      code == Code::retry || code == Code::invalid || code == Code::protocol || code == Code::async;
  if (code != Code::ok && code != Code::heuristic_commit) object(reply);

  if (xa::is_heuristic(code)) {
    decision_ = code == Code::heuristic_rollback ? Decision::abort : Decision::commit;
    branch.complete_heuristically(code, *decision_);
    // Only the log can say whether the decision went with the part that committed.
    if (log_decides_) decision_ = Decision::unknown;
  } else if (undone || not_tried) {
    decision_ = Decision::abort;
    branch.state = undone ? State::finished : State::idle;
  } else {
    decision_ = code == Code::ok ? Decision::commit : Decision::unknown;
    branch.state = State::finished;
  }
}

void Voting::object(const Reply& reply) {
  if (!objection_) objection_ = reply;
}

Calls Voting::next_stage() {
  if (decision_) return conclude(*decision_);
  if (objection_) return conclude(Decision::abort);
  const auto only = [&](auto is_it, Operation operation) {
    const auto index = static_cast<std::size_t>(std::ranges::find_if(branches_, is_it) - branches_.begin());
    return index < branches_.size() ? ask(Stage::deciding, {{index, operation}}) : conclude(Decision::commit);
  };
  const Protocol cheapest_without_votes = scope_ == Scope::part ? Protocol::none : Protocol::one_phase;
  if (stage_ == Stage::ending && choose_protocol(branches_) > cheapest_without_votes) return ask_for_votes();
  if (const auto working = std::ranges::find_if(branches_, &Branch::is_working); working != branches_.end())
    return ask(stage_, {{static_cast<std::size_t>(working - branches_.begin()), Operation::await_work}});
  if (stage_ == Stage::ending) return only(is_writer, Operation::commit_one_phase);
  const bool awaits_decision = std::ranges::any_of(branches_, [](const Branch& branch) {
    return branch.state == State::prepared || branch.state == State::logically_prepared;
  });
  if (!awaits_decision) return only(is_last, Operation::commit_one_phase);
  log_decides_ = std::ranges::any_of(branches_, is_last);
  if (log_decides_) return only(is_last, Operation::decide);
  stage_ = Stage::logging;
  return {};
}

Calls Voting::ask_for_votes() {
  Calls calls;
  calls.reserve(branches_.size());
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    const Branch& branch = branches_[i];
    if (is_writer(branch) && !is_last(branch))
      calls.push_back({i, branch.mode == CommitMode::prepares_logically ? Operation::logical_prepare
                                                                        : Operation::prepare});
  }
  return ask(Stage::voting, std::move(calls));
}

Calls Voting::ask(Stage stage, Calls calls) {
  stage_ = stage;
  unanswered_ = calls.size();
  return calls;
}

void Voting::on(Durability durability) {
  log_decides_ = true;
  switch (durability) {
    case Durability::durable: conclude(Decision::commit); break;
    case Durability::not_written: conclude(Decision::abort); break;
    case Durability::unknown: conclude(Decision::unknown); break;
  }
}

Calls Voting::conclude(Decision decision) {
  stage_ = Stage::over;
  decision_ = decision;
  return {};
}

}  // namespace flextx::tm
