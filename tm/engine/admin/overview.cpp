#include "tm/engine/admin/overview.hpp"

#include <algorithm>
#include <ctime>
#include <set>

#include "base/names.hpp"
#include "cli/fates.hpp"
#include "tm/log/heuristics.hpp"
#include "tm/plans/admission.hpp"
#include "tm/plans/report.hpp"
#include "tm/runtime/refusals.hpp"

namespace flextx::cli {
namespace {

using tm::TransactionId;
using BranchState = Item::Branch::State;
using tm::Uuid;
using tm::flex::Effect;
using tm::flex::Progress;

bool is_unfinished(const Progress& step) {
  const bool is_unwanted = step.standing.dropped || step.standing.state == StepState::failed;
  return step.effect == Effect::attempt || step.effect == Effect::held ||
         (step.effect == Effect::applied && is_unwanted);
}

// Committed, as far as anyone can make it.
bool awaits_only_proof(const Progress& step) {
  return !is_unfinished(step) ||
         (step.effect == Effect::held && step.retry_failures > 0 && step.error.empty());
}

std::string tell_progress(const tm::codec::StoredPlan& plan) {
  std::vector<std::string> busy;
  for (std::size_t step = 0; step < plan.state.steps.size() && busy.size() < 3; ++step) {
    const Progress& progress = plan.state.steps[step];
    if (progress.standing.state != StepState::executing &&
        (plan.state.decision.outcome == PlanOutcome::undecided || !is_unfinished(progress)))
      continue;
    busy.push_back(plan.definition.steps[step].name +
                   (progress.error.empty() ? "" : " (" + progress.error + ")"));
  }
  return "plan " + plan.definition.name +
         (busy.empty() ? " waits for a condition" : " is at " + base::join(busy));
}

// The resources are asked before the log, so that a branch is never seen without a decision that it has.
class Look {
 public:
  Look(tm::Coordinator& coordinator, base::Duration least_age)
      : coordinator_(coordinator),
        log_(coordinator.log),
        least_age_(least_age),
        all_{coordinator.clock.moment()} {}

  Overview run() && {
    for (tm::Resource& resource : coordinator_.resources.all()) scan(resource);
    using_log([this] { read_runs(); });
    using_log([this] { read_plans(); });
    using_log([this] { read_heuristics(); });
    using_log([this] { refusals_ = tm::read_refusals(log_); });
    using_log([this] {
      for (std::string& stoppage : log_.stopped_runs())
        all_.items.push_back({Kind::log_failure, {}, std::move(stoppage)});
    });
    drop_finished();
    for (auto& [id, item] : transactions_) judge(id, item);
    std::ranges::stable_sort(all_.items, {},
                             [](const Item& item) { return item.id ? item.id->sequence : 0; });
    return std::move(all_);
  }

 private:
  template <class Step>
  void using_log(Step step) try {
    step();
  } catch (const std::runtime_error& error) {
    if (std::ranges::count(all_.items, error.what(), &Item::reason) == 0)
      all_.items.push_back({Kind::log_failure, {}, error.what()});
  }

  void scan(tm::Resource& resource) try {
    for (const xa::Xid& xid : resource.borrow(tm::Resource::Pool::coordinator)->scan()) {
      const auto id = tm::parse_xid(xid);
      if (!id || id->manager != coordinator_.manager) continue;
      // Resources on one MariaDB server list each other's branches.
      const tm::Resource* const own = coordinator_.find(tm::resource_of(id->resource));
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

  void read_runs() {
    for (const Uuid& run : log_.dead_runs()) dead_.insert(run);
    alive_.insert(log_.run());
    for (const Uuid& run : log_.other_runs()) {
      if (!dead_.contains(run)) alive_.insert(run);
      unread_.insert(run);
      using_log([&] {
        for (tm::CommitRecord& record : log_.read(run)) transactions_[{run, record.sequence}].record = record;
        unread_.erase(run);
      });
    }
    all_.knows_runs = true;
  }

  void read_plans() {
    const std::vector<std::string> orphans = log_.plans().orphans();
    for (const auto& [id, slots] : log_.plans().read_all()) {
      tm::codec::StoredPlan plan = tm::codec::read_plan(slots);
      for (const Progress& step : plan.state.steps) {
        if (step.effect == Effect::held) all_.holds.emplace_back(step.hold->transaction, id);
      }
      if (plan.state.decision.outcome != PlanOutcome::undecided &&
          std::ranges::none_of(plan.state.steps, is_unfinished))
        continue;
      const std::string journal = tm::to_text(id.run) + (tm::has_code(plan.definition) ? ".code" : ".sql");
      add_plan(id, std::move(plan), std::ranges::count(orphans, journal) == 0);
    }
    for (const auto& [step, plan] : all_.holds) transactions_.erase(step);
    knows_plans_ = true;
  }

  void add_plan(const TransactionId& id, tm::codec::StoredPlan plan, bool has_owner) {
    Item item{has_owner ? Kind::running_plan : Kind::waiting_plan, id,
              tell_progress(plan) + (has_owner ? "" : "; no process runs it")};
    if (plan.state.decision.outcome != PlanOutcome::undecided &&
        std::ranges::all_of(plan.state.steps, awaits_only_proof)) {
      item.kind = Kind::unconfirmed;
      item.reason =
          "plan " + plan.definition.name + " is over, and stays in the log until a server proves a commit";
    }
    for (std::size_t step = 0; step < plan.state.steps.size(); ++step) {
      if (!tm::is_stuck(plan.state.steps[step], all_.now, coordinator_.delivery_wait)) continue;
      item.kind = Kind::stuck_plan;
      item.reason = tm::describe_retry_failure(id, plan.definition, plan.state, step);
    }
    item.plan = std::move(plan);
    item.has_owner = has_owner;
    all_.items.push_back(std::move(item));
  }

  void read_heuristics() {
    for (const tm::Heuristic& found : log_.heuristics()) {
      Item item{Kind::heuristic,
                found.transaction,
                tm::describe(found),
                {{found.resource, BranchState::heuristic, {}, found.outcome}}};
      if (found.is_forced && found.outcome == tm::Outcome::hazard &&
          unreachable_.contains(tm::resource_of(found.resource)))
        item.branches = {{found.resource, BranchState::unreachable}};
      for (const auto& [name, outcome] : found.others)
        item.others.push_back({name, BranchState::finished, {}, outcome});
      all_.items.push_back(std::move(item));
    }
  }

  // One that has committed and left the log since the scan would look aborted.
  void drop_finished() {
    const auto looks_aborted = [this](const auto& entry) {
      return !entry.second.record && !alive_.contains(entry.first.run);
    };
    if (std::ranges::none_of(transactions_, looks_aborted)) return;
    Look again(coordinator_, least_age_);
    for (tm::Resource& resource : coordinator_.resources.all()) {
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
    for (const tm::CommitRecord::Participant& one : item.record->participants) {
      if (std::ranges::count(item.branches, one.resource, &Item::Branch::name) > 0) continue;
      const std::string resource = tm::resource_of(one.resource);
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
      const auto found = refusals_.find({*item.id, branch.name});
      if ((branch.listed || item.has_owner) && found != refusals_.end())
        reasons += "; " + found->second + ", which waiting will not cure";
    }
    return reasons;
  }

  void judge(const TransactionId& id, Item& item) {
    item.id = id;
    item.has_owner = alive_.contains(id.run) && !of_other_logs_.contains(id);
    const bool is_open = !item.record || add_unlisted_branches(item);
    std::string obstacles = refusals_of(item);
    if (item.has_owner && obstacles.empty() && (!is_open || item.age(all_.now) < least_age_)) return;
    const auto stranger = std::ranges::find_if(item.branches, [&](const Item::Branch& branch) {
      return coordinator_.find(tm::resource_of(branch.name)) == nullptr &&
             !coordinator_.peers.contains(tm::resource_of(branch.name));
    });
    const auto as = [&](Kind kind, const std::string& reason) {
      item.kind = kind;
      item.reason = reason + obstacles;
      all_.items.push_back(std::move(item));
    };
    if (!item.has_owner && !read_forced_decision(item))
      return as(Kind::unknown_log, "what operators have done to it cannot be read");
    if (item.record && !item.has_owner) obstacles += fates_.ask(item);
    if (item.record && item.record->superior && !item.forced) {
      const std::string& peer = item.record->superior->peer;
      return as(Kind::promised, "it is prepared, and waits for " +
                                    (peer.empty() ? "the manager that drives the gateway" : peer));
    }
    // Only a branch that has been sent its decision can have refused it.
    if (item.has_owner && !item.record && !obstacles.empty())
      return as(Kind::aborting, "its process has yet to finish its rollback");
    if (item.has_owner)
      return item.record ? as(Kind::committing, "its commit is logged, and its process has yet to finish it")
                         : as(Kind::running, "it is prepared, and its process has yet to decide");
    if (!item.record && (of_other_logs_.contains(id) || !log_.is_native(id.run))) {
      item.is_from_copy = !of_other_logs_.contains(id) && dead_.contains(id.run);
      return as(Kind::unknown_log, "it is prepared, and any decision is in another log");
    }
    if (!item.record && (!all_.knows_runs || !knows_plans_ || unread_.contains(id.run)))
      return as(Kind::unknown_log, "it is prepared, and its part of the log cannot be read");
    if (stranger != item.branches.end())
      return as(Kind::unknown_resource,
                "no resource, peer or factory named " + tm::resource_of(stranger->name) + " is known here");
    if (!is_open && obstacles.empty() &&
        std::ranges::count(item.branches, BranchState::unconfirmed, &Item::Branch::state) > 0)
      return as(Kind::unconfirmed,
                "it is committed, and its decision stays in the log until the server proves that");
    if (item.forced)
      return item.is_committed() ? as(Kind::committing, "an operator has forced its commit")
                                 : as(Kind::aborting, "an operator has forced its rollback");
    item.record ? as(Kind::committing, "its commit is logged, and its process has ended")
                : as(Kind::aborting, "its process ended before it logged a commit");
  }

  bool read_forced_decision(Item& item) {
    bool is_read = false;
    using_log([&] {
      if (const auto action = history_.forced_on(*item.id)) item.forced = action->decision();
      is_read = true;
    });
    return is_read;
  }

  tm::Coordinator& coordinator_;
  tm::DecisionLog& log_;
  const base::Duration least_age_;
  Overview all_;
  tm::History history_{log_};
  FateInquiry fates_{coordinator_};
  tm::Refusals refusals_;
  std::map<TransactionId, Item> transactions_;
  std::set<TransactionId> of_other_logs_;
  std::set<std::string> unreachable_;
  std::set<Uuid> alive_;
  std::set<Uuid> dead_;
  std::set<Uuid> unread_;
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
  return id ? std::max(now - tm::beginning_of(*id), base::Duration::zero()) : base::Duration::zero();
}

bool Overview::has(Kind kind) const { return std::ranges::count(items, kind, &Item::kind) > 0; }

std::vector<const Item*> Overview::about(const TransactionId& id) const {
  std::vector<const Item*> found;
  for (const Item& item : items) {
    if (item.id == id) found.push_back(&item);
  }
  return found;
}

Overview look(tm::Coordinator& coordinator, base::Duration least_age) {
  return Look(coordinator, least_age).run();
}

std::string to_words(base::Duration age) {
  using namespace std::chrono_literals;
  if (age < 2min) return std::to_string(age / 1s) + " s";
  if (age < 2h) return std::to_string(age / 1min) + " min";
  return age < 48h ? std::to_string(age / 1h) + " h" : std::to_string(age / 24h) + " d";
}

std::string to_words(base::Moment moment) {
  const std::time_t seconds = std::chrono::floor<std::chrono::seconds>(moment).time_since_epoch().count();
  std::tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 40> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", &parts)};
}

}  // namespace flextx::cli
