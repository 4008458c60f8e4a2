#include "tm/engine/admin/overview.hpp"

#include <algorithm>
#include <set>

#include "base/text.hpp"
#include "tm/log/captions.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/plans/admission.hpp"
#include "tm/recovery/status_oracle.hpp"
#include "tm/runtime/protocol_errors.hpp"

namespace flextx::tm::admin {
namespace {

using BranchState = Item::Branch::State;
using Description = std::pair<Kind, std::string>;
using flex::Effect;
using flex::Progress;

// Committed, as far as anyone can make it.
bool awaits_only_proof(const Progress& step) {
  return !is_unfinished(step) ||
         (step.effect == Effect::held && step.retry_failures > 0 && step.error.empty());
}

std::vector<const StoredPlans::value_type*> oldest_first(const StoredPlans& plans) {
  std::vector<const StoredPlans::value_type*> sorted;
  sorted.reserve(plans.size());
  for (const StoredPlans::value_type& plan : plans) sorted.push_back(&plan);
  std::ranges::stable_sort(sorted, {}, [](const auto* plan) { return plan->first.sequence; });
  return sorted;
}

// A journal is named after the incarnation of its plans, unless a restore has made it.
StoredPlans restored_among(PlanStore& store, const std::set<std::string>& journals, const StoredPlans& all) {
  StoredPlans restored;
  for (const std::string& journal : journals) {
    const Uuid incarnation = parse_uuid(journal.substr(0, journal.find('.'))).value_or(Uuid());
    const auto first = all.lower_bound({incarnation, 0});
    if (first == all.end() || first->first.incarnation != incarnation)
      restored.merge(store.read_one_journal(journal));
  }
  return restored;
}

void set_caption(Item& item, Caption caption) {
  item.label = std::move(caption.label);
  item.key = std::move(caption.key);
  item.origin = std::move(caption.origin);
}

// The resources are asked before the log, so that a branch is never seen without a decision that it has.
class Look {
 public:
  Look(Coordinator& coordinator, base::Duration least_age, const PlanLimit& limit = {})
      : coordinator_(coordinator),
        log_(coordinator.log),
        least_age_(least_age),
        limit_(limit),
        all_{coordinator.clock.moment()} {}

  Overview run() && {
    using_log([this] {
      for (const auto& [name, reason] : coordinator_.catalog.refresh())
        all_.items.push_back(
            {Kind::unreachable, {}, with_name(name, reason), {{name, BranchState::unreachable}}});
    });
    for (Resource& resource : coordinator_.resources.all()) scan(resource);
    using_log([this] { read_incarnations(); });
    using_log([this] { read_plans(); });
    using_log([this] { read_heuristics(); });
    using_log([this] { protocol_errors_ = read_protocol_errors(log_); });
    using_log([this] {
      for (std::string& stoppage : log_.stopped_incarnations())
        all_.items.push_back({Kind::log_failure, {}, std::move(stoppage)});
    });
    drop_finished();
    for (auto& [id, item] : transactions_) describe_transaction(id, item);
    std::ranges::stable_sort(all_.items, {},
                             [](const Item& item) { return item.id ? item.id->sequence : 0; });
    return std::move(all_);
  }

 private:
  template <class Step>
  void using_log(Step step) try {
    step();
  } catch (const std::runtime_error& error) {
    note_log_failure(error);
  }

  void scan(Resource& resource) try {
    for (const xa::Xid& xid : resource.borrow_to_scan()->scan()) {
      const auto id = parse_xid(xid);
      if (!id || id->manager != coordinator_.manager) continue;
      // Resources on one server may list each other's branches.
      const Resource* const own = coordinator_.find(resource_of(id->resource));
      auto& branches = transactions_[id->transaction].branches;
      if ((own != nullptr && own != &resource) ||
          std::ranges::count(branches, id->resource, &Item::Branch::name) > 0)
        continue;
      branches.push_back({id->resource, BranchState::prepared, xid});
      if (id->log != log_.id()) of_other_logs_.insert(id->transaction);
    }
  } catch (const xa::Failure& failure) {
    unreachable_.insert(resource.name());
    all_.items.push_back(
        {Kind::unreachable, {}, failure.what(), {{resource.name(), BranchState::unreachable}}});
  }

  void note_log_failure(const std::runtime_error& error) {
    if (std::ranges::count(all_.items, error.what(), &Item::reason) == 0)
      all_.items.push_back({Kind::log_failure, {}, error.what()});
  }

  void read_incarnations() {
    oracle_.read_unfenced([this](const std::runtime_error& error) { note_log_failure(error); });
    for (const auto& [id, record] : oracle_.records()) transactions_[id].record = record;
    all_.knows_incarnations = true;
  }

  void read_plans() {
    std::set<std::string> orphans;
    for (std::string& journal : log_.plans().orphans()) orphans.insert(std::move(journal));
    const StoredPlans stored = log_.plans().read_all();
    const StoredPlans restored = restored_among(log_.plans(), orphans, stored);
    for (const StoredPlans::value_type* const entry : oldest_first(stored)) {
      const auto& [id, slots] = *entry;
      codec::StoredPlan plan = codec::read_plan(slots);
      for (const Progress& step : plan.state.steps) {
        if (step.effect == Effect::held) all_.prepared_steps.emplace_back(step.branch->transaction, id);
      }
      if (plan.state.decision.outcome != PlanOutcome::undecided &&
          std::ranges::none_of(plan.state.steps, is_unfinished))
        continue;
      const std::string journal = to_text(id.incarnation) + (has_code(plan.definition) ? ".code" : ".sql");
      add_plan(id, std::move(plan), codec::read_origin(slots),
               !orphans.contains(journal) && !orphans.contains(to_text(id)) && !restored.contains(id));
    }
    for (const auto& [step, plan] : all_.prepared_steps) transactions_.erase(step);
    knows_plans_ = true;
  }

  void add_plan(const TransactionId& id, codec::StoredPlan plan, std::string origin, bool has_owner) {
    Item item{has_owner ? Kind::running_plan : Kind::waiting_plan, id,
              "plan " + plan.definition.name + " " + describe_progress(plan.definition, plan.state) +
                  (has_owner ? "" : "; no process runs it")};
    if (plan.state.decision.outcome != PlanOutcome::undecided &&
        std::ranges::all_of(plan.state.steps, awaits_only_proof)) {
      item.kind = Kind::unconfirmed;
      item.reason =
          "plan " + plan.definition.name + " is over, and stays in the log until a server proves a commit";
    }
    for (std::size_t step = 0; step < plan.state.steps.size(); ++step) {
      if (!is_stuck(plan.definition, plan.state, step, all_.now, coordinator_.delivery_wait)) continue;
      item.kind = Kind::stuck_plan;
      item.reason = "plan " + plan.definition.name + ": " +
                    describe_retry_failure(plan.definition, plan.state, step) +
                    (has_owner ? "" : " after flextx retry, since no process runs it");
    }
    if (++plans_seen_.at(item.needs_attention() ? 1 : 0) > limit_.oldest && id != limit_.besides)
      return void(all_.left_out.emplace_back(id, item.kind));
    set_caption(item, {plan.definition.name, plan.key, std::move(origin)});
    item.plan = std::move(plan);
    item.has_owner = has_owner;
    all_.items.push_back(std::move(item));
  }

  void read_heuristics() {
    for (const Heuristic& found : log_.heuristics()) {
      Item item{Kind::heuristic,
                found.transaction,
                describe_without_id(found),
                {{found.resource, BranchState::heuristic, {}, found.outcome}}};
      set_caption(item, found.caption);
      if (found.is_forced && found.outcome == Outcome::hazard &&
          unreachable_.contains(resource_of(found.resource)))
        item.branches = {{found.resource, BranchState::unreachable}};
      for (const auto& [name, outcome] : found.others)
        item.others.push_back({name, BranchState::finished, {}, outcome});
      all_.items.push_back(std::move(item));
    }
  }

  // One that has committed and left the log since the scan would look aborted.
  void drop_finished() {
    const auto looks_aborted = [this](const auto& entry) {
      return !entry.second.record && !oracle_.is_alive(entry.first.incarnation);
    };
    if (std::ranges::none_of(transactions_, looks_aborted)) return;
    Look again(coordinator_, least_age_);
    for (Resource& resource : coordinator_.resources.all()) {
      if (!unreachable_.contains(resource.name())) again.scan(resource);
    }
    unreachable_.merge(again.unreachable_);
    std::ranges::move(again.all_.items, std::back_inserter(all_.items));
    std::erase_if(transactions_, [&](const auto& entry) {
      return looks_aborted(entry) && !again.transactions_.contains(entry.first);
    });
  }

  // Returns whether any of them may be unfinished.
  bool add_unlisted_branches(Item& item) const {
    bool is_open = !item.branches.empty();
    for (const CommitRecord::Participant& one : item.record->participants) {
      if (std::ranges::count(item.branches, one.resource, &Item::Branch::name) > 0) continue;
      const std::string resource = resource_of(one.resource);
      BranchState state = one.script.empty() ? BranchState::finished : BranchState::logical;
      if (unreachable_.contains(resource)) state = BranchState::unreachable;
      if (coordinator_.find(resource) == nullptr)
        state = coordinator_.peers.contains(resource) ? BranchState::remote : BranchState::unknown;
      is_open |= state != BranchState::finished;
      item.branches.push_back({one.resource, state});
    }
    for (const auto& [name, outcome] : item.record->finished)
      item.branches.push_back({name, BranchState::finished, {}, outcome});
    return is_open;
  }

  // Why its branches have not taken the decision, as far as they have said.
  std::string refusals_of(const Item& item) const {
    std::string reasons;
    for (const Item::Branch& branch : item.branches) {
      const auto found = protocol_errors_.find({*item.id, branch.name});
      if ((branch.listed || item.has_owner) && found != protocol_errors_.end())
        reasons += "; " + found->second + ", which waiting will not cure";
    }
    return reasons;
  }

  // Throws xa::Failure.
  xa::Fate fate_of(const TransactionId& id, const CommitRecord::Participant& participant) {
    const std::string resource = resource_of(participant.resource);
    if (const auto failure = failed_.find(resource); failure != failed_.end())
      throw xa::Failure(failure->second);
    const auto connection = coordinator_.connection_to(resource);
    xa::Takeover* const takeover = connection->capabilities().takeover;
    if (takeover == nullptr) return xa::Fate::gone;
    try {
      connection->open();
      return takeover->fate(coordinator_.xid(id, participant.resource), participant.prepare_token);
    } catch (const xa::Failure& failure) {
      // Any other failure may be the server's as a whole.
      if (failure.code() != xa::Code::rm_error) failed_.emplace(resource, failure);
      throw;
    }
  }

  // Fills in how the branches that are no longer listed have ended. Returns what kept it from that, each
  // reason after a semicolon.
  std::string ask_for_fates(Item& item) {
    // Otherwise a branch that has gone may have followed another decision.
    const bool could_only_commit = !item.record->superior && item.forced != Decision::abort;
    std::string obstacles;
    for (const CommitRecord::Participant& participant : item.record->participants) {
      Item::Branch& branch = *std::ranges::find(item.branches, participant.resource, &Item::Branch::name);
      if (branch.state != BranchState::finished) continue;
      try {
        const xa::Fate fate = fate_of(*item.id, participant);
        if (fate == xa::Fate::rolled_back) branch.outcome = Outcome::rolled_back;
        if (fate == xa::Fate::committed || (fate == xa::Fate::gone && could_only_commit))
          branch.outcome = Outcome::committed;
        if (fate == xa::Fate::unconfirmed && could_only_commit) branch.state = BranchState::unconfirmed;
      } catch (const xa::Failure& failure) {
        obstacles += "; " + branch.name + ": " + failure.what();
      }
      if (branch.outcome == Outcome::rolled_back && could_only_commit)
        obstacles += "; " + branch.name + " was rolled back";
    }
    return obstacles;
  }

  void describe_transaction(const TransactionId& id, Item& item) {
    item.id = id;
    item.has_owner = oracle_.is_alive(id.incarnation) && !of_other_logs_.contains(id);
    const bool is_open = !item.record || add_unlisted_branches(item);
    std::string obstacles = refusals_of(item);
    if (item.has_owner && obstacles.empty() && (!is_open || item.age(all_.now) < least_age_)) return;
    std::tie(item.kind, item.reason) =
        item.has_owner ? describe_owned(item, !obstacles.empty()) : describe_orphan(item, is_open, obstacles);
    item.reason += obstacles;
    set_caption(item, captions_.of(id, item.record ? &*item.record : nullptr));
    all_.items.push_back(std::move(item));
  }

  static Description describe_owned(const Item& item, bool has_refused) {
    if (item.record && item.record->superior) return describe_subordinate(item);
    if (item.record) return {Kind::committing, "its commit is logged, and its process has yet to finish it"};
    // Only a branch that has been sent its decision can have refused it.
    if (has_refused) return {Kind::aborting, "its process has yet to finish its rollback"};
    return {Kind::running, "it is prepared, and its process has yet to decide"};
  }

  static Description describe_subordinate(const Item& item) {
    const std::string& peer = item.record->superior->peer;
    return {Kind::promised,
            "it is prepared, and waits for " + (peer.empty() ? "the manager that drives the gateway" : peer)};
  }

  Description describe_orphan(Item& item, bool is_open, std::string& obstacles) {
    const TransactionId& id = *item.id;
    std::optional<TransactionStatus> status;
    using_log([&] {
      if (const auto action = oracle_.operator_decision_on(id)) item.forced = action->decision();
      status = oracle_.status(id);
    });
    if (!status) return {Kind::unknown_log, "what operators have done to it cannot be read"};
    if (item.record) obstacles += ask_for_fates(item);
    if (status == TransactionStatus::prepared) return describe_subordinate(item);
    if (!item.record && (of_other_logs_.contains(id) || !oracle_.has_all_decisions_of(id.incarnation))) {
      item.is_from_copy = !of_other_logs_.contains(id) && oracle_.is_dead(id.incarnation);
      return {Kind::unknown_log, "it is prepared, and any decision is in another log"};
    }
    const bool commits = status == TransactionStatus::committed;
    if (!commits && status != TransactionStatus::aborted)
      return {Kind::unknown_log, "it is prepared, and its part of the log cannot be read"};

    for (const Item::Branch& branch : item.branches) {
      const std::string resource = resource_of(branch.name);
      if (coordinator_.find(resource) == nullptr && !coordinator_.peers.contains(resource))
        return {Kind::unknown_resource, "no resource, peer or factory named " + resource + " is known here"};
    }
    if (!is_open && obstacles.empty() &&
        std::ranges::count(item.branches, BranchState::unconfirmed, &Item::Branch::state) > 0)
      return {Kind::unconfirmed,
              "it is committed, and its decision stays in the log until the server proves that"};
    if (commits)
      return {Kind::committing, item.forced ? "an operator has forced its commit"
                                            : "its commit is logged, and its process has ended"};
    return {Kind::aborting, item.forced ? "an operator has forced its rollback"
                                        : "its process ended before it logged a commit"};
  }

  Coordinator& coordinator_;
  DecisionLog& log_;
  const base::Duration least_age_;
  const PlanLimit limit_;
  std::array<std::size_t, 2> plans_seen_{};  // by whether they need attention
  Overview all_;
  // The prepared steps of the plans that could be read have been taken out already.
  StatusOracle oracle_{coordinator_, [this] {
                         return knows_plans_ ? std::optional(std::set<TransactionId>()) : std::nullopt;
                       }};
  std::map<std::string, xa::Failure> failed_;  // by resource, since each further try could cost a timeout
  Captions captions_{log_};
  ProtocolErrors protocol_errors_;
  std::map<TransactionId, Item> transactions_;
  std::set<TransactionId> of_other_logs_;
  std::set<std::string> unreachable_;
  bool knows_plans_ = false;
};

}  // namespace

const char* to_string(Kind kind) {
  constexpr std::array<const char*, kinds> words{
      "running",          "committing",  "aborting",   "promised",     "unknown_log",
      "unknown_resource", "heuristic",   "unproven",   "running_plan", "waiting_plan",
      "stuck_plan",       "unreachable", "log_failure"};
  return words.at(static_cast<std::size_t>(kind));
}

const char* Item::Branch::state_text() const {
  constexpr std::array words{"prepared",    "finished", "unproven", "logical",
                             "unreachable", "remote",   "unknown"};
  return outcome ? to_string(*outcome) : words.at(static_cast<std::size_t>(state));
}

base::Duration Item::age(base::Moment now) const {
  return id ? std::max(now - beginning_of(*id), base::Duration::zero()) : base::Duration::zero();
}

const char* Item::recovery_action() const {
  if (has_owner || kind == Kind::unconfirmed) return nullptr;
  if (kind == Kind::committing || (is_from_copy && is_committed())) return "commit";
  if (kind == Kind::aborting || is_from_copy) return "roll_back";
  if (kind == Kind::unknown_resource) return is_committed() ? "commit_in_part" : "roll_back_in_part";
  if (kind == Kind::promised) return "ask_superior";
  return plan && !has_code(plan->definition) ? "continue" : nullptr;
}

bool Overview::has(Kind kind) const { return std::ranges::count(items, kind, &Item::kind) > 0; }

std::size_t Overview::count_left_out(bool needing_attention) const {
  return static_cast<std::size_t>(std::ranges::count_if(
      left_out, [&](const auto& plan) { return needs_attention(plan.second) == needing_attention; }));
}

std::vector<const Item*> Overview::about(const TransactionId& id) const {
  std::vector<const Item*> found;
  for (const Item& item : items) {
    if (item.id == id) found.push_back(&item);
  }
  return found;
}

Overview look(Coordinator& coordinator, base::Duration least_age, const PlanLimit& limit) {
  return Look(coordinator, least_age, limit).run();
}

}  // namespace flextx::tm::admin
