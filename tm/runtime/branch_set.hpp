#pragma once

#include <ranges>

#include "tm/protocol/voting.hpp"
#include "tm/runtime/enlistment.hpp"
#include "tm/runtime/logical_branches.hpp"
#include "tm/runtime/trace.hpp"

namespace flextx::tm {

// Some branches, which it takes through the two phases. For one thread at a time.
class BranchSet {
 public:
  // Where one branch stands. It is valid until the set changes.
  struct Report {
    const Enlistment& enlistment;
    const Branch& branch;

    // The resource has acknowledged the decision, although a commit may have yet to be confirmed.
    bool is_acknowledged() const {
      return branch.state == Branch::State::needs_fate && enlistment.error.empty();
    }
    // Nobody else finished it first, and it did not end by itself.
    bool was_still_prepared() const { return !branch.outcome && !enlistment.was_absent; }
    // A description of its outcome, if that is against the decision.
    std::optional<std::string> heuristic(Decision decision) const;
  };

  // The label and the key go into the commit record, and must outlive the set.
  explicit BranchSet(Coordinator& coordinator, std::string_view label = {}, std::string_view key = {})
      : coordinator_(coordinator), label_(label), key_(key) {}

  // The branch belongs to the coordinator's own log, unless another is named.
  void add(const TransactionId& id, Participant participant, Branch branch, std::string prepare_token = {},
           std::string script = {}, std::optional<Uuid> log = {});
  // From now on, each call that a branch gets is a span there.
  void trace_to(Trace& trace) { trace_ = &trace; }
  bool empty() const { return branches_.empty(); }
  // A Report for each branch, in the order in which they were added.
  auto report() const {
    const auto report_on = [this](std::size_t i) { return Report{enlistments_[i], branches_[i]}; };
    return std::views::iota(std::size_t{0}, branches_.size()) | std::views::transform(report_on);
  }

  // ----- Phase one

  // Asks each branch whether it has written, and picks the cheapest protocol that is safe.
  Protocol choose_protocol();
  // The same for a subordinate, whose writers all have to prepare.
  base::Refusal choose_protocol_as_part();
  // Takes the branches through the gates of their resources. With `logs`, the statements of the logical
  // writers are to go into the commit record.
  base::Refusal pass_gates(LogicalBranches& logical, bool logs);
  // Runs until the vote needs the log or has a decision. After a no, `reason` says why. `meanwhile` is called
  // while the branches prepare, if any does, and objects by returning false.
  Voting vote(Voting::Scope scope, std::string& reason, const std::function<bool()>& meanwhile);
  // For the branches of one transaction that have prepared, on their servers or logically.
  CommitRecord commit_record() const;

  // ----- Between the phases

  // Reconnects to the log's database. That ends the old session, which may still lock the record's row.
  void reconnect_to_log();
  // Gives up the connections that are tied to this thread. rejoin_thread() borrows others, on any thread.
  void leave_thread();
  void rejoin_thread();
  // Another process may have finished the prepared branches, so their absence is to be no surprise.
  void doubt_prepared();

  // ----- Phase two

  // Delivers the decision, and tries again for as long as `patience`.
  void deliver(Decision decision, base::Duration patience);
  // For a transaction of this process: delivers the decision for a bounded time, and accounts for each
  // branch. True if recovery has to do the rest.
  bool complete(Decision decision);
  // Arranges for the prepared branches of a logged decision to commit without the caller, as far as their
  // affinity allows. complete() passes over those.
  void hand_over();
  Outcome outcome(Decision decision) const { return combined_outcome(decision, branches_); }

 private:
  template <class Machine>
  void drive(Machine& machine, Calls calls, const std::function<void(const Calls&)>& on_sent = nullptr);
  void begin_span(const Call& call);
  void end_span(const Reply& reply);
  void record_others_if_split(Decision decision);
  void mark_handed_over(std::size_t index);

  Coordinator& coordinator_;
  const std::string_view label_;
  const std::string_view key_;
  Trace* trace_ = nullptr;
  std::vector<Enlistment> enlistments_;
  std::vector<Branch> branches_;  // of the same index; the machines see only these
};

}  // namespace flextx::tm
