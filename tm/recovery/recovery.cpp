#include "tm/recovery/recovery.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "tm/log/captions.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/protocol/recovery_plan.hpp"
#include "tm/runtime/branch_set.hpp"
#include "tm/runtime/protocol_errors.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using Kind = RecoveryReport::Kind;
using State = Branch::State;

// Long enough for a prepare that a dying process had sent to arrive. Slower ones are found in the background.
constexpr base::Duration pause_between_passes = 50ms;

class Pass {
 public:
  Pass(Coordinator& coordinator, RecoverySource& source, CopiedLog copies)
      : coordinator_(coordinator),
        source_(source),
        log_(coordinator.log),
        is_for_operator_(copies == CopiedLog::trust),
        oracle_(
            coordinator, [this] { return prepared_steps(); }, copies),
        input_{coordinator.manager, log_.id()} {
    input_.peers = coordinator.peers;
    input_.status = [this](const TransactionId& id) { return status_after_scans(id); };
    input_.has_all_decisions_of = [this](const Uuid& incarnation) {
      return oracle_.has_all_decisions_of(incarnation);
    };
  }

  RecoveryReport run() && {
    using_log([&] {
      settle_own_writes();
      read_decisions();
      using_log([&] { protocol_errors_ = read_protocol_errors(log_); });
      scan_resources();
      scan_factories();
      const RecoveryPlan plan = plan_recovery(input_);
      for (const auto& branch : plan.unresolvable) note(branch);
      for (std::size_t done = 0; const auto& task : plan.tasks) {
        using_log([&] { carry_out(task); });
        tell_progress(++done, plan.tasks.size());
      }
      mark_pending_replays();
      for (const Uuid& incarnation : dead_) {
        if (log_.used_this_copy(incarnation) || has_no_branches_left(incarnation, plan))
          using_log([&] { drop_finished_records(incarnation); });
      }
      erase_markers();
      using_log([&] { erase_past_protocol_errors(log_, protocol_errors_, input_); });
      for (std::string& stoppage : log_.stopped_incarnations())
        note(Kind::log_failure, "", "", std::move(stoppage));
      for (const Heuristic& found : log_.heuristics()) {
        note(Kind::heuristic, to_text(found.transaction), found.resource, describe(found));
      }
    });
    return std::move(report_);
  }

 private:
  template <class Step>
  void using_log(Step step) {
    try {
      step();
    } catch (const std::runtime_error& error) {
      note(Kind::log_failure, "", "", error.what());
    }
  }

  // Finds out whether this process's unanswered writes of commit records took effect. If the incarnation has
  // been fenced and the record is not there, no branch is left to commit.
  void settle_own_writes() {
    TransactionTable& transactions = coordinator_.transactions;
    for (auto& entry : transactions.take_unsettled()) {
      const TransactionId& id = entry.first;
      std::optional<Durability> durability;
      using_log([&] { durability = log_.settle(id); });
      if (!durability || (durability == Durability::unknown && id.incarnation == log_.incarnation())) {
        transactions.mark_unsettled(id, std::move(entry.second));
        continue;
      }
      if (durability == Durability::durable) {
        transactions.remember_commit(id, std::move(entry.second));
      } else {
        for (Resource& resource : coordinator_.resources.all()) resource.gate.leave(id);
      }
      transactions.unpin(id);
    }
  }

  void read_decisions() {
    input_.decisions = coordinator_.transactions.unpinned(coordinator_.clock.now());
    for (const Uuid& incarnation : log_.dead_incarnations()) {
      try {
        if (!oracle_.fence_and_read(incarnation)) continue;
        const TransactionTable::CommitRecords& records = oracle_.records();
        for (auto at = records.lower_bound({incarnation, 0});
             at != records.end() && at->first.incarnation == incarnation; ++at)
          take_in(at->first, at->second);
        dead_.insert(incarnation);
      } catch (const std::runtime_error& error) {
        note(Kind::log_failure, "", "", error.what());
        unread_.insert(incarnation);
      }
    }
    // After the decisions: a resource is in the catalog before any of them can name it.
    using_log([&] {
      for (const auto& [name, reason] : coordinator_.catalog.refresh())
        note(Kind::unreachable, "", name, with_name(name, reason));
    });
    mark_pending_replays();
  }

  // A record that a superior or an operator has aborted is left out, so it is dropped as finished.
  void take_in(const TransactionId& id, const CommitRecord& record) {
    if (const auto operator_decision = oracle_.operator_decision_on(id))
      record_override(*operator_decision, record);
    TransactionStatus status = oracle_.status(id);
    if (status == TransactionStatus::prepared) {
      const auto [decision, why_unknown] = source_.ask_superior(*record.superior, id, unreachable_peers_);
      if (decision == Decision::unknown) {
        note(Kind::promised, to_text(id), record.superior->peer,
             "transaction " + introduce(id) + " is prepared, and waits for its superior: " + why_unknown);
        prepare_records_.emplace(id, record);
        return;
      }
      oracle_.hear_superior(id, decision);
      status = oracle_.status(id);
    }
    FLEXTX_CHECK(status == TransactionStatus::committed || status == TransactionStatus::aborted);
    if (status == TransactionStatus::committed) input_.decisions.emplace(id, record);
  }

  // `flextx resolve` may have missed the commit record, or crashed. Some branches may have committed.
  void record_override(const OperatorAction& operator_decision, const CommitRecord& record) {
    const bool contradicts = operator_decision.decision() == Decision::abort && !record.superior;
    if (!contradicts && operator_decision.branches().empty()) return;
    std::vector<CommitRecord::Finished> branches = record.finished;
    for (const CommitRecord::Participant& one : record.participants) branches.push_back({one.resource});
    record_forced(log_, operator_decision, branches);
  }

  void mark_pending_replays() {
    std::set<std::string_view> owed;
    for (const auto& [id, record] : input_.decisions) {
      for (const CommitRecord::Participant& one : record.participants) {
        if (!one.script.empty() && dead_.contains(id.incarnation)) owed.insert(one.resource);
      }
    }
    for (Resource& resource : coordinator_.resources.all())
      resource.gate.set_backlog(!unread_.empty() || owed.contains(resource.name()));
  }

  void erase_markers() {
    for (auto& [resource, kept] : connections_) {
      const std::shared_ptr<RmConnection> connection = std::move(kept);
      if (!connection || connection->capabilities().database == nullptr) continue;
      // Only `flextx recover` also looks at resources that may once have used the logical log.
      if (!connection->is_logical() && !is_for_operator_) continue;
      try {
        if (coordinator_.find(resource)->is_added()) connection->open();
        if (connection->is_open()) coordinator_.replayer.erase_retired(*connection);
      } catch (const std::runtime_error&) {  // Ignored: the next pass tries again.
      }
    }
  }

  void scan_resources() {
    for (Resource& resource : coordinator_.resources.all()) {
      auto& scan = input_.scans[resource.name()];
      try {
        const auto connection = resource.borrow_to_scan();
        scan = connection->scan();
        // An added resource is connected to again only if there is something to do.
        connections_[resource.name()] = resource.is_added() ? resource.new_direct_connection() : connection;
      } catch (const xa::Failure& failure) {
        note(Kind::unreachable, "", resource.name(), failure.what());
      }
    }
  }

  void scan_factories() {
    for (const auto& [kind, list_prepared] : coordinator_.factories()) {
      if (coordinator_.find(kind) != nullptr || input_.peers.contains(kind)) continue;
      auto& scan = input_.scans[kind];
      try {
        std::vector<xa::Xid> listed;
        for (auto& [key, custom] : list_prepared()) {
          if (const auto id = parse_key(key))
            custom_participants_[listed.emplace_back(to_xid(*id))] = std::move(custom);
        }
        scan = std::move(listed);
      } catch (const std::exception& error) {
        note(Kind::unreachable, "", kind, kind + ": its factory failed: " + error.what());
      }
    }
  }

  // The branches that a thread of this process is working on are left to that thread.
  TransactionStatus status_after_scans(const TransactionId& id) {
    TransactionStatus status = TransactionStatus::unknown;
    if (coordinator_.transactions.is_over(id) && !unread_.contains(id.incarnation))
      using_log([&] { status = oracle_.status(id); });
    return status;
  }

  std::optional<std::set<TransactionId>> prepared_steps() {
    std::optional<std::set<TransactionId>> steps;
    using_log([&] { steps = source_.prepared_steps(); });
    return steps;
  }

  // A resource that has failed gets one reconnection, and not one for each of its branches.
  std::shared_ptr<RmConnection> usable_connection(const std::string& resource) {
    std::shared_ptr<RmConnection>& connection = connections_[resource];
    try {
      if (connection) connection->open();
    } catch (const xa::Failure& failure) {
      note(Kind::unreachable, "", resource, failure.what());
      connection.reset();
    }
    return connection;
  }

  // Empty if the task has to wait.
  std::optional<Participant> participant_for(const RecoveryPlan::Task& task) {
    const std::string& name = task.participant.resource;
    const std::string resource = resource_of(name);
    if (input_.peers.contains(resource)) {
      if (unreachable_peers_.contains(resource)) return std::nullopt;
      return Participant{name, nullptr, source_.remote_branch(task.transaction, task.participant)};
    }
    if (coordinator_.find(resource) == nullptr)
      return Participant{name, nullptr, custom_participants_[coordinator_.xid(task.transaction, name)]};
    const auto connection = usable_connection(resource);
    if (!connection || (task.state == State::needs_replay && stalled_.contains(resource)))
      return std::nullopt;
    return Participant{name, connection};
  }

  void carry_out(const RecoveryPlan::Task& task) {
    const TransactionId& id = task.transaction;
    const std::string& resource = task.participant.resource;
    const std::optional<Participant> participant = participant_for(task);
    if (!participant) return;
    const bool commits = task.decision == Decision::commit;
    const bool listed = task.is_listed();

    // The operator's command may have been cut short. If this process dies once the branch has ended, nothing
    // else would show that it was forced.
    const std::optional<OperatorAction> operator_decision =
        listed ? oracle_.operator_decision_on(id) : std::nullopt;
    if (operator_decision && !operator_decision->branches().empty())
      record_forced(log_, *operator_decision, std::array{CommitRecord::Finished{resource}});

    BranchSet branch_set(coordinator_);
    branch_set.add(id, *participant, {participant->custom ? State::prepared : task.state},
                   task.participant.prepare_token, task.participant.script);
    branch_set.deliver(task.decision, base::Duration::zero());
    const BranchSet::Report result = branch_set.report().front();
    const auto& [enlistment, branch] = result;

    const bool acknowledged = listed && result.is_acknowledged();
    if (acknowledged || branch.state == State::finished) {
      report_.made_progress = true;
      // A branch that has gone since the scan was finished by someone else, perhaps by its owner's commit.
      const bool own_doing = listed && result.was_still_prepared();
      if (own_doing) count(task);
      if (commits && !acknowledged) finish(id, resource, branch.outcome.value_or(Outcome::committed));
      if (result.heuristic(task.decision)) record_other_outcomes(task);
      if (own_doing && operator_decision) complete_forced(log_, *operator_decision, resource);
    } else if (branch.state == State::unconfirmed) {
      note(Kind::unconfirmed, to_text(id), resource,
           resource + ": transaction " + introduce(id) +
               " is committed; its decision stays in the log until the server proves that; see \"unproven\" "
               "in docs/runbook.md");
    } else {
      if (branch.state == State::needs_replay) stalled_.insert(resource);
      if (participant->custom && participant->custom->is_unreachable())
        unreachable_peers_[resource_of(resource)] = enlistment.error;
      if (enlistment.protocol_errors > 0 && !protocol_errors_.contains({id, resource}))
        report_protocol_error(coordinator_, id, task.decision, resource, enlistment.error);
      note(Kind::undelivered, to_text(id), resource,
           enlistment.error + "; transaction " + introduce(id) + " has yet to " +
               (commits ? "commit" : "roll back") + " there");
    }
  }

  void record_other_outcomes(const RecoveryPlan::Task& task) {
    const auto decided = input_.decisions.find(task.transaction);
    if (decided == input_.decisions.end()) return;
    std::vector<CommitRecord::Finished> branches = decided->second.finished;
    for (const CommitRecord::Participant& one : decided->second.participants)
      branches.push_back({one.resource, Outcome::committed});
    record_other_branches(log_, task.transaction, branches);
  }

  void count(const RecoveryPlan::Task& task) {
    const bool commits = task.decision == Decision::commit;
    ++(commits ? report_.committed : report_.rolled_back);
    ++(commits ? coordinator_.metrics.recovered_commits : coordinator_.metrics.recovered_rollbacks);
    const std::string id = to_text(task.transaction);
    const std::string resource = resource_of(task.participant.resource);
    coordinator_.report({base::Severity::info, "recovered",
                         resource + ": recovery " + (commits ? "committed" : "rolled back") +
                             " transaction " + introduce(task.transaction),
                         id, resource});
  }

  void tell_progress(std::size_t done, std::size_t all) const {
    constexpr std::size_t least_step = 100;
    constexpr std::size_t most_steps = 20;
    if (done % std::max(least_step, all / most_steps) != 0) return;
    coordinator_.report(
        {base::Severity::info, "progress",
         "recovery has seen to " + std::to_string(done) + " of " + std::to_string(all) + " branches"});
  }

  void finish(const TransactionId& id, const std::string& resource, Outcome outcome) {
    const auto decided = input_.decisions.find(id);
    if (decided == input_.decisions.end()) return;
    coordinator_.finish(id, resource);
    std::erase_if(decided->second.participants, [&](const auto& one) { return one.resource == resource; });
    decided->second.finished.push_back({resource, outcome});
  }

  // The file of an incarnation that used another copy of the log is kept while it may have prepared branches,
  // because nothing else ties those to this log.
  bool has_no_branches_left(const Uuid& incarnation, const RecoveryPlan& plan) const {
    const auto listed = [&](const auto& task) {
      return task.transaction.incarnation == incarnation && task.is_listed();
    };
    const auto is_unresolvable = [&](const auto& branch) {
      return branch.transaction.incarnation == incarnation;
    };
    return !report_.has(Kind::unreachable) && std::ranges::none_of(plan.tasks, listed) &&
           std::ranges::none_of(plan.unresolvable, is_unresolvable);
  }

  void drop_finished_records(const Uuid& incarnation) {
    std::vector<CommitRecord> unfinished;
    for (const TransactionTable::CommitRecords* all : {&input_.decisions, &prepare_records_}) {
      for (auto at = all->lower_bound({incarnation, 0});
           at != all->end() && at->first.incarnation == incarnation; ++at) {
        if (!at->second.participants.empty()) unfinished.push_back(at->second);
      }
    }
    if (unfinished.empty()) coordinator_.deadlocks.withdraw(incarnation);
    log_.retain(incarnation, unfinished);
    if (unfinished.empty()) report_.made_progress = true;
  }

  // The id, and what the log knows of the transaction.
  std::string introduce(const TransactionId& id) {
    const CommitRecord* record = nullptr;
    for (const CommitRecords* all : {&std::as_const(input_.decisions), &oracle_.records()}) {
      if (const auto found = all->find(id); found != all->end()) record = &found->second;
    }
    return to_text(id, captions_.of(id, record));
  }

  void note(const RecoveryPlan::Unresolvable& branch) {
    const std::string id = to_text(branch.transaction);
    const std::string subject = branch.resource + ": transaction " + introduce(branch.transaction);
    if (branch.obstacle == RecoveryPlan::Obstacle::unknown_log) {
      note(Kind::unknown_log, id, branch.resource,
           subject + " is prepared, but its decision is in another log; run flextx recover with that one" +
               (log_.spans_hosts() ? "" : ", or with this one if it was moved here"));
    } else {
      note(Kind::unknown_resource, id, branch.resource,
           subject +
               " is unfinished, but no such resource, peer or factory is known here; put it back, or run the "
               "program that has it");
    }
  }

  void note(Kind kind, std::string transaction, std::string resource, std::string message) {
    report_.left.push_back({kind, std::move(transaction), std::move(resource), std::move(message)});
  }

  Coordinator& coordinator_;
  RecoverySource& source_;
  DecisionLog& log_;
  const bool is_for_operator_;
  StatusOracle oracle_;
  Captions captions_{log_};
  RecoveryInput input_;
  std::set<Uuid> dead_;
  std::set<Uuid> unread_;          // dead incarnations whose decisions could not all be taken in
  std::set<std::string> stalled_;  // the resources on which a replay has failed, so that later ones must wait
  std::map<std::string, std::shared_ptr<RmConnection>> connections_;
  std::map<xa::Xid, std::shared_ptr<CustomParticipant>> custom_participants_;
  TransactionTable::CommitRecords prepare_records_;  // still without their superior's decision
  UnreachablePeers unreachable_peers_;
  ProtocolErrors protocol_errors_;  // as they were before the scans
  RecoveryReport report_;
};

}  // namespace

bool RecoveryReport::has(Kind kind) const { return std::ranges::count(left, kind, &Item::kind) > 0; }

bool RecoveryReport::needs_attention() const {
  return std::ranges::any_of(left, [](const Item& item) { return item.kind != Kind::unconfirmed; });
}

const char* to_string(Kind kind) {
  switch (kind) {
    case Kind::unconfirmed: return "unproven";
    case Kind::undelivered: return "undelivered";
    case Kind::promised: return "promised";
    case Kind::unreachable: return "unreachable";
    case Kind::unknown_log: return "unknown_log";
    case Kind::unknown_resource: return "unknown_resource";
    case Kind::log_failure: return "log_failure";
    case Kind::waiting_plan: return "waiting_plan";
    case Kind::stuck_plan: return "stuck_plan";
    case Kind::heuristic: break;
  }
  return "heuristic";
}

RecoveryReport recovery_pass(Coordinator& coordinator, RecoverySource& source, CopiedLog copies) {
  return Pass(coordinator, source, copies).run();
}

RecoveryReport recover(Coordinator& coordinator, RecoverySource& source, CopiedLog copies) {
  RecoveryReport report = recovery_pass(coordinator, source, copies);
  const base::Instant deadline = coordinator.clock.now() + coordinator.delivery_wait;
  const auto worth_another = [&] { return report.made_progress || report.has(Kind::undelivered); };
  while (worth_another()) {
    coordinator.clock.sleep(pause_between_passes);
    const RecoveryReport earlier = std::exchange(report, recovery_pass(coordinator, source, copies));
    report.committed += earlier.committed;
    report.rolled_back += earlier.rolled_back;
    if (coordinator.clock.now() >= deadline) break;
  }
  return report;
}

}  // namespace flextx::tm
