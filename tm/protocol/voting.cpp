#include "tm/protocol/voting.hpp"

#include <algorithm>

namespace flextx::tm {

using xa::Code;
using State = Branch::State;

Protocol choose_protocol(std::span<const Branch> branches) {
  switch (std::ranges::count(branches, xa::Role::writer, &Branch::role)) {
    case 0: return Protocol::none;
    case 1: return Protocol::one_phase;
    default: return Protocol::two_phase;
  }
}

Calls Voting::start() {
  Calls calls;
  calls.reserve(branches_.size());
  for (std::size_t i = 0; i < branches_.size(); ++i) calls.push_back({i, Verb::end});
  unanswered_ = calls.size();
  return calls.empty() ? conclude(Verdict::commit) : calls;
}

Calls Voting::on(const Reply& reply) {
  Branch& branch = branches_[reply.call.branch];
  switch (reply.call.verb) {
    case Verb::end: on_ended(branch, reply); break;
    case Verb::prepare: on_vote(branch, reply); break;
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
    // Only these say that the branch is over. After any other failure it may be prepared.
    const bool undone = xa::is_rollback(reply.code) || reply.code == Code::unknown_xid;
    branch.state = undone ? State::finished : State::in_doubt;
    object(reply);
  }
}

void Voting::on_one_phase(Branch& branch, const Reply& reply) {
  const Code code = reply.code;
  const bool undone = xa::is_rollback(code) || code == Code::rm_error || code == Code::unknown_xid;
  const bool not_tried =
      code == Code::retry || code == Code::invalid || code == Code::protocol || code == Code::async;
  if (code != Code::ok && code != Code::heuristic_commit) object(reply);

  if (xa::is_heuristic(code)) {
    verdict_ = code == Code::heuristic_rollback ? Verdict::abort : Verdict::commit;
    branch.complete_heuristically(code, *verdict_);
  } else if (undone || not_tried) {
    verdict_ = Verdict::abort;
    branch.state = undone ? State::finished : State::idle;
  } else {
    verdict_ = code == Code::ok ? Verdict::commit : Verdict::unknown;
    branch.state = State::finished;
  }
}

void Voting::object(const Reply& reply) {
  if (!objection_) objection_ = reply;
}

Calls Voting::next_stage() {
  if (verdict_) return conclude(*verdict_);
  if (objection_) return conclude(Verdict::abort);
  if (stage_ == Stage::ending) {
    const Protocol protocol = scope_ == Scope::part ? Protocol::two_phase : choose_protocol(branches_);
    if (protocol == Protocol::none) return conclude(Verdict::commit);
    return ask_writers(protocol == Protocol::one_phase ? Verb::commit_one_phase : Verb::prepare);
  }
  if (std::ranges::count(branches_, State::prepared, &Branch::state) == 0) return conclude(Verdict::commit);
  stage_ = Stage::logging;
  return {};
}

Calls Voting::ask_writers(Verb verb) {
  stage_ = Stage::deciding;
  Calls calls;
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    if (branches_[i].role == xa::Role::writer) calls.push_back({i, verb});
  }
  unanswered_ = calls.size();
  return calls;
}

void Voting::on(Durability durability) {
  switch (durability) {
    case Durability::durable: conclude(Verdict::commit); break;
    case Durability::not_written: conclude(Verdict::abort); break;
    case Durability::unknown: conclude(Verdict::unknown); break;
  }
}

Calls Voting::conclude(Verdict verdict) {
  stage_ = Stage::over;
  verdict_ = verdict;
  return {};
}

}  // namespace flextx::tm
