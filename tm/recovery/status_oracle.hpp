#pragma once

#include "tm/log/operator_actions.hpp"
#include "tm/protocol/recovery_plan.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// The log directory may have been copied here while an incarnation went on using the original. Its commit
// records can always be delivered, but only an operator can vouch that it has logged no others.
enum class CopiedLog { distrust, trust };

// The one judge of a transaction's status, for recovery, for peers and for the operator. It judges by what it
// has read of the log, so each look takes a new oracle. Methods throw std::runtime_error if the log cannot be
// read.
class StatusOracle {
 public:
  // The transactions whose prepared branches a plan will finish itself. nullopt if plans cannot be read.
  using PreparedSteps = std::function<std::optional<std::set<TransactionId>>()>;
  using BranchFilter = std::function<bool(const CommitRecord::Participant&)>;

  // `prepared_steps` may be left out if no question is about the step of a plan.
  explicit StatusOracle(Coordinator& coordinator, PreparedSteps prepared_steps = {},
                        CopiedLog copies = CopiedLog::distrust)
      : coordinator_(coordinator), prepared_steps_(std::move(prepared_steps)), copies_(copies) {}

  // For whoever will act on a status: makes a dead incarnation's decisions final, and reads them. False if
  // the incarnation is alive after all.
  bool fence_and_read(const Uuid& incarnation);
  // For a listing, instead: reads every incarnation, and from then on writes nothing. A decision may still
  // land afterwards. `on_error` hears of each incarnation that cannot be read.
  void read_unfenced(const std::function<void(const std::runtime_error&)>& on_error);
  const TransactionTable::CommitRecords& records() const { return records_; }
  // What the superior has said of a prepared transaction.
  void hear_superior(const TransactionId& id, Decision decision) { heard_[id] = decision; }

  // With a filter, the status for one branch. A commit then counts only if its record names that branch. Any
  // other was no part of it (a duplicate call, perhaps, whose reply never arrived), or is known to have
  // finished.
  TransactionStatus status(const TransactionId& id, const BranchFilter& is_the_branch = {});
  // The decision that an operator has forced, which overrides the log.
  std::optional<OperatorAction> operator_decision_on(const TransactionId& id);
  // Whether this log has all that the incarnation has decided.
  bool has_all_decisions_of(const Uuid& incarnation) const;
  // By what has been read, so an incarnation may be neither.
  bool is_alive(const Uuid& incarnation) const {
    return incarnation == coordinator_.log.incarnation() || is(incarnation, Life::alive);
  }
  bool is_dead(const Uuid& incarnation) const {
    return is(incarnation, Life::dead) || is(incarnation, Life::unreadable);
  }

 private:
  enum class Life { alive, dead, unreadable };

  bool is(const Uuid& incarnation, Life state) const {
    return incarnations_.contains(incarnation) && incarnations_.at(incarnation) == state;
  }
  void read(const Uuid& incarnation);
  std::optional<bool> is_prepared_step(const TransactionId& id);
  TransactionStatus status_without_record(const TransactionId& id, const BranchFilter& is_the_branch);

  Coordinator& coordinator_;
  const PreparedSteps prepared_steps_;
  const CopiedLog copies_;
  bool only_looks_ = false;
  bool knows_every_incarnation_ = false;
  std::map<Uuid, Life> incarnations_;
  TransactionTable::CommitRecords records_;
  std::map<TransactionId, Decision> heard_;
  std::optional<std::set<TransactionId>> steps_;  // as they were last read
  std::set<Uuid> ended_before_steps_;             // the incarnations that can have added none since
  History history_{coordinator_.log};
  std::set<TransactionId> durable_operator_decisions_;
};

// For a subordinate or a custom participant that is in doubt, and asks. `log` is the one that its XID names.
TransactionStatus status_of_branch(Coordinator& coordinator, const Uuid& log, const TransactionId& id,
                                   const StatusOracle::BranchFilter& is_the_branch);

}  // namespace flextx::tm
