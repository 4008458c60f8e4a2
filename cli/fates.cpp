#include "cli/fates.hpp"

#include <algorithm>

namespace flextx::cli {

xa::Fate FateInquiry::fate_of(const tm::TransactionId& id, const tm::CommitRecord::Participant& participant) {
  const std::string resource = tm::resource_of(participant.resource);
  if (const auto failure = failed_.find(resource); failure != failed_.end())
    throw xa::Failure(failure->second);
  const auto connection = coordinator_.find(resource)->borrow(tm::Resource::Pool::coordinator);
  xa::Fencing* const fencing = connection->capabilities().fencing;
  if (fencing == nullptr) return xa::Fate::gone;
  try {
    connection->open();
    return fencing->fate(coordinator_.xid(id, participant.resource), participant.prepare_token);
  } catch (const xa::Failure& failure) {
    // Any other failure may be the server's as a whole.
    if (failure.code() != xa::Code::rm_error) failed_.emplace(resource, failure);
    throw;
  }
}

std::string FateInquiry::ask(Item& item) {
  using State = Item::Branch::State;
  // Otherwise a branch that has gone may have followed another decision.
  const bool could_only_commit = !item.record->superior && item.forced != tm::Decision::abort;
  std::string obstacles;
  for (const tm::CommitRecord::Participant& participant : item.record->participants) {
    Item::Branch& branch = *std::ranges::find(item.branches, participant.resource, &Item::Branch::name);
    if (branch.state != State::finished) continue;
    try {
      const xa::Fate fate = fate_of(*item.id, participant);
      if (fate == xa::Fate::rolled_back) branch.outcome = tm::Outcome::rolled_back;
      if (fate == xa::Fate::committed || (fate == xa::Fate::gone && could_only_commit))
        branch.outcome = tm::Outcome::committed;
      if (fate == xa::Fate::unconfirmed && could_only_commit) branch.state = State::unconfirmed;
    } catch (const xa::Failure& failure) {
      obstacles += "; " + branch.name + ": " + failure.what();
    }
    if (branch.outcome == tm::Outcome::rolled_back && could_only_commit)
      obstacles += "; " + branch.name + " was rolled back";
  }
  return obstacles;
}

}  // namespace flextx::cli
