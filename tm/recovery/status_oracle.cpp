#include "tm/recovery/status_oracle.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

using Status = TransactionStatus;

Status to_status(Decision decision) {
  return decision == Decision::commit ? Status::committed : Status::aborted;
}

bool names_branch(const CommitRecord& record, const StatusOracle::BranchFilter& is_the_branch) {
  return !is_the_branch || std::ranges::any_of(record.participants, is_the_branch);
}

}  // namespace

Status StatusOracle::status(const TransactionId& id, const BranchFilter& is_the_branch) {
  const auto found = records_.find(id);
  if (found == records_.end() || !names_branch(found->second, is_the_branch))
    return status_without_record(id, is_the_branch);
  if (is(id.incarnation, Life::alive)) return Status::live;
  if (const auto forced = operator_decision_on(id)) return to_status(forced->decision());
  if (!found->second.superior) return Status::committed;
  return heard_.contains(id) ? to_status(heard_.at(id)) : Status::prepared;
}

// Abort is presumed only when nobody can log a commit any more, and this log would have had the record.
Status StatusOracle::status_without_record(const TransactionId& id, const BranchFilter& is_the_branch) {
  DecisionLog& log = coordinator_.log;
  if (const auto own = coordinator_.transactions.look_up(id)) {
    if (!own->record.participants.empty() && names_branch(own->record, is_the_branch))
      return Status::committed;
    return own->may_commit ? Status::live : Status::aborted;
  }
  if (id.incarnation == log.incarnation()) return Status::aborted;
  if (is(id.incarnation, Life::alive)) return Status::live;

  const bool has_ended = incarnations_.contains(id.incarnation)
                             ? is(id.incarnation, Life::dead)
                             : (only_looks_ ? knows_every_incarnation_ : log.is_retired(id.incarnation));
  if (!has_ended || !has_all_decisions_of(id.incarnation)) return Status::unknown;
  // The prepared step of a plan outlives its incarnation.
  const std::optional<bool> is_step = prepared_steps_ ? is_prepared_step(id) : false;
  if (!is_step || *is_step) return is_step ? Status::live : Status::unknown;
  const auto forced = is_the_branch ? std::nullopt : operator_decision_on(id);
  return forced ? to_status(forced->decision()) : Status::aborted;
}

// For a transaction whose incarnation has ended; nullopt if the plans cannot be read. Until it ended, the
// incarnation could add to them. So any reading can say yes, but only a later one can say no.
std::optional<bool> StatusOracle::is_prepared_step(const TransactionId& id) {
  if (steps_ && steps_->contains(id)) return true;
  if (ended_before_steps_.insert(id.incarnation).second) {
    for (const auto& [incarnation, life] : incarnations_) {
      if (life == Life::dead) ended_before_steps_.insert(incarnation);
    }
    steps_ = prepared_steps_();
  }
  return steps_ ? std::optional(steps_->contains(id)) : std::nullopt;
}

// The action is visible before it is on the disk or a standby, so make it durable before acting on it.
std::optional<OperatorAction> StatusOracle::operator_decision_on(const TransactionId& id) {
  if (id.incarnation == coordinator_.log.incarnation()) return std::nullopt;
  std::optional<OperatorAction> action = history_.operator_decision_on(id);
  if (action && !only_looks_ && !durable_operator_decisions_.contains(id)) {
    coordinator_.log.sync();
    const std::optional<OperatorAction> kept = History(coordinator_.log).operator_decision_on(id);
    if (!kept || kept->kind != action->kind)
      throw std::runtime_error("a failover has lost the decision that an operator forced on " + to_text(id));
    durable_operator_decisions_.insert(id);
  }
  return action;
}

bool StatusOracle::has_all_decisions_of(const Uuid& incarnation) const {
  return coordinator_.log.used_this_copy(incarnation) ||
         (copies_ == CopiedLog::trust && is(incarnation, Life::dead));
}

void StatusOracle::read(const Uuid& incarnation) {
  for (CommitRecord& record : coordinator_.log.read(incarnation))
    records_.emplace(TransactionId{incarnation, record.sequence}, std::move(record));
}

bool StatusOracle::fence_and_read(const Uuid& incarnation) {
  if (!coordinator_.log.fence(incarnation)) return false;
  read(incarnation);
  incarnations_[incarnation] = Life::dead;
  return true;
}

void StatusOracle::read_unfenced(const std::function<void(const std::runtime_error&)>& on_error) {
  only_looks_ = true;
  const std::vector<Uuid> dead = coordinator_.log.dead_incarnations();
  for (const Uuid& incarnation : coordinator_.log.other_incarnations()) {
    Life& state = incarnations_[incarnation] =
        std::ranges::count(dead, incarnation) > 0 ? Life::dead : Life::alive;
    try {
      read(incarnation);
    } catch (const std::runtime_error& error) {
      if (state == Life::dead) state = Life::unreadable;
      on_error(error);
    }
  }
  knows_every_incarnation_ = true;
}

Status status_of_branch(Coordinator& coordinator, const Uuid& log, const TransactionId& id,
                        const StatusOracle::BranchFilter& is_the_branch) {
  if (log != coordinator.log.id()) return Status::unknown;
  StatusOracle oracle(coordinator);
  const Status status = oracle.status(id, is_the_branch);
  if (status != Status::unknown ||
      std::ranges::count(coordinator.log.dead_incarnations(), id.incarnation) == 0)
    return status;
  return oracle.fence_and_read(id.incarnation) ? oracle.status(id, is_the_branch) : status;
}

}  // namespace flextx::tm
