// A transaction that is a part of another's. It logs once, before it votes. It has no need to log the
// decision, because the superior keeps that until it hears that every branch here has finished.
#include "tm/runtime/transaction.hpp"

namespace flextx::tm {

using State = Branch::State;

void Transaction::subordinate(Superior superior, std::vector<std::uint64_t> lineage) {
  superior_ = std::move(superior);
  lineage_ = std::move(lineage);
}

// Says why there can be no promise, or nothing.
std::string Transaction::choose_commit_modes_as_part() {
  for (std::size_t i = 0; i < branch_set_.size(); ++i) {
    const RmConnection* const connection = branch_set_.participant(i).connection.get();
    if (connection == nullptr) continue;
    branch_set_.branches()[i].role = connection->role();
    if (!connection->holds_log() || !connection->traits().single_writer) continue;
    if (branch_set_.branches()[i].role == xa::Role::writer)
      return connection->name() + ": it cannot both wait prepared and log that; keep the log in a directory";
    branch_set_.branches()[i].role = xa::Role::writer;  // Asked to prepare, a reader lets go of the file.
  }
  return clear_to_vote(true);
}

Transaction::Result Transaction::promise() {
  close();
  std::string reason = rollback_reason();
  if (reason.empty()) reason = choose_commit_modes_as_part();
  if (!reason.empty()) return finish(Decision::abort, std::move(reason));

  const Voting voting = vote(Voting::Scope::part, reason);
  if (voting.objection()) return finish(Decision::abort, std::move(reason));
  if (!voting.awaits_log()) {
    // The superior may yet abort, so not even a NOTIFY may get out.
    branch_set_.deliver(Decision::abort, base::Duration::zero());
    return finish(Decision::commit, "");
  }

  // A crash before this is durable aborts the part, which has not voted. After it, recovery asks the
  // superior. If the write goes unanswered the vote is no, so the promise is harmless should it turn up.
  CommitRecord promised = branch_set_.commit_record();
  promised.superior = superior_;
  if (Forced forced = force(promised); forced.durability != Durability::durable) {
    coordinator_.log.drop(id_);
    return finish(Decision::abort, std::move(forced.error));
  }
  // A connection to a foreign switch belongs to this thread.
  for (std::size_t i = 0; i < branch_set_.size(); ++i) {
    std::shared_ptr<RmConnection>& connection = branch_set_.participant(i).connection;
    if (connection && connection->is_foreign()) connection.reset();
  }
  stage_ = Stage::promised;
  return {Outcome::committed};
}

Transaction::Result Transaction::conclude(Decision decision) {
  stage_ = Stage::ending;
  for (std::size_t i = 0; i < branch_set_.size(); ++i) {
    BranchSet::Entry& participant = branch_set_.participant(i);
    if (participant.connection || participant.custom || branch_set_.branches()[i].state == State::finished)
      continue;
    participant.connection =
        coordinator_.find(resource_of(participant.name))->borrow(Resource::Pool::coordinator);
  }
  if (decision == Decision::commit) {
    coordinator_.transactions.decide(id_, branch_set_.commit_record());
  } else {
    coordinator_.log.drop(id_);
    // Another process may have committed for this one, after which the superior has forgotten the
    // transaction.
    if (coordinator_.log.may_be_fenced(id_.run)) {
      for (Branch& branch : branch_set_.branches())
        branch.state = branch.state == State::prepared ? State::in_doubt : branch.state;
    }
  }
  return finish(decision, "");
}

}  // namespace flextx::tm
