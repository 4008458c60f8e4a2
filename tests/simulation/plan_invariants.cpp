#include "tests/simulation/plan_invariants.hpp"

#include "tm/log/heuristics.hpp"

#include "base/text.hpp"
#include "tm/plans/attempt.hpp"

namespace flextx::test {
namespace {

constexpr const char* plan_once = "a step and its compensation each take effect at most once";
constexpr const char* wholeness = "a plan ends committed or fully undone";
constexpr const char* all_rows = "a step takes effect for all of its rows or for none";
constexpr const char* plan_honesty = "a plan's caller is told the truth";
constexpr const char* plan_order = "steps and rows are compensated in reverse order";
constexpr const char* plan_drainage = "the markers drain";
constexpr const char* true_alarm = "only a step that cannot be undone is reported";
constexpr const char* outbox = "a submitted plan runs if and only if its transaction commits";
constexpr const char* outbox_order = "a submitted plan runs only once its transaction is visible everywhere";
constexpr const char* detachment = "a detached plan that was acknowledged runs";

bool lacks_compensation(const tm::flex::StepDefinition& step) {
  return step.run.request && step.compensate.empty();
}

// If such a step without a compensation fails, flextx does not report that it may have happened.
bool is_optional(const tm::flex::Definition& plan, const tm::flex::StepDefinition& step) {
  const bool is_passed_over =
      step.parent.empty() && !plan.accept.empty() && plan.accept.find(step.name) == std::string::npos;
  return step.instead_of.empty() && (step.vital == false || is_passed_over);
}

// What is wrong with a commit that keeps those steps, whichever of the others it keeps as well.
std::string judge_any(const tm::flex::Definition& plan, RandomPlan::Names kept,
                      std::span<const std::string> others) {
  if (others.empty()) return RandomPlan::judge(plan, kept);
  if (judge_any(plan, kept, others.subspan(1)).empty()) return "";
  kept.insert(others.front());
  return judge_any(plan, kept, others.subspan(1));
}

}  // namespace

std::size_t PlanInvariants::invented(const Design& design) {
  plans_.push_back({plans_.size(), design, design.program->definition});
  return plans_.size() - 1;
}

void PlanInvariants::submitted(std::size_t plan, const tm::TransactionId& id) {
  plans_[plan].ids.push_back(id);
  invariants_.is_a_plan(id);
}

void PlanInvariants::submitted_by(std::size_t plan, std::size_t work, bool is_withdrawn) {
  plans_[plan].submitter = work;
  plans_[plan].is_withdrawn = is_withdrawn;
}

void PlanInvariants::made_non_vital(std::size_t plan, const std::string& step) {
  const tm::flex::StepTree& tree = design(plan).program->tree;
  plans_[plan].lenient.steps[tree.primary(*tree.find(step))].vital = false;
}

void PlanInvariants::works(std::size_t plan) {
  Plan& working = plans_.at(plan);
  if (std::exchange(working.has_worked, true) || !working.submitter) return;
  world_.env.count(Event::submitted_plan_ran, 'P' + std::to_string(plan));
  if (const ServerBranch* const branch = invariants_.invisible_branch(*working.submitter))
    invariants_.violate(outbox_order, 'P', plan, " runs beside ", *branch);
}

void PlanInvariants::told(std::size_t plan, const PlanReport& report) {
  std::optional<PlanReport>& earlier = plans_.at(plan).report;
  if (earlier && earlier->outcome != report.outcome)
    invariants_.violate(plan_honesty, 'P', plan, " has two outcomes");
  if (!earlier || report.finished) earlier = report;
}

std::vector<const Deed*> PlanInvariants::deeds() const {
  std::vector<const Deed*> all;
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      if (branch.state != ServerBranch::State::committed) continue;
      for (const Deed& deed : branch.deeds) all.push_back(&deed);
    }
  }
  for (const Deed& deed : world_.service->deeds()) all.push_back(&deed);
  return all;
}

void PlanInvariants::check_outcomes() {
  std::vector<DeedsByStep> by_plan(plans_.size());
  for (const Deed* deed : deeds()) {
    Deeds& of_step = by_plan.at(deed->plan)[deed->step];
    (deed->undoes ? of_step.undone : of_step.done).push_back(deed);
  }
  for (const Plan& plan : plans_) {
    check_outcome(plan, by_plan[plan.number]);
    check_order(plan, by_plan[plan.number]);
  }
  check_markers();
}

void PlanInvariants::check_markers() {
  // Somebody may have made such a transaction commit after its plan was dropped.
  const auto is_out_of_hand = [this](const Marker& marker) {
    return std::ranges::any_of(plans_, [&](const Plan& plan) {
      return plan.submitter && invariants_.is_out_of_hand(*plan.submitter) &&
             marker.key.ends_with(tm::submission_key(plan.ids.front()));
    });
  };
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      for (const Marker& marker : branch.committed_markers()) {
        // The last processes still run, and keep their run markers.
        const bool is_run_marker =
            marker.key.find("/replay/") != std::string::npos && marker.key.ends_with(".0");
        // Nobody looks for the marker of a plan that is over, so one that a failover brings back stays.
        if (!is_run_marker && !marker.came_back && !is_out_of_hand(marker))
          invariants_.violate(plan_drainage, marker.key);
      }
    }
  }
}

// The rows are done from the first on. If any is undone, all that were done are, from the last on.
void PlanInvariants::check_rows(const Plan& plan, const Step& step, const Deeds& deeds) {
  const auto& [done, undone] = deeds;
  const auto violate = [&](const char* invariant, const char* detail = "") {
    invariants_.violate(invariant, 'P', plan.number, ' ', step.name, detail);
  };
  if (std::ssize(done) > (step.for_each.empty() ? 1 : plan.design.rows) || undone.size() > done.size())
    return violate(plan_once);
  for (std::size_t row = 0; row < done.size(); ++row) {
    if (done[row]->row != (step.for_each.empty() ? Value() : Value(row))) return violate(plan_once);
  }
  if (done.size() > 1) world_.env.count(step.for_each == "list" ? Event::list_done : Event::rows_done);
  if (undone.empty()) return;
  if (undone.size() < done.size()) return violate(all_rows, " was undone in part");
  if (!step.for_each.empty())
    world_.env.count(std::ssize(done) < plan.design.rows ? Event::some_rows_undone : Event::rows_undone);
  const std::string& text =
      step.run.request ? step.compensate.request->json : step.compensate.statements[0].sql;
  const bool takes_result = text.find("argument") != std::string::npos;
  for (std::size_t row = 0; row < done.size(); ++row) {
    const Deed& undoing = *undone[done.size() - 1 - row];
    if (undoing.row != done[row]->row) return violate(plan_order);
    if (takes_result && undoing.argument != done[row]->result)
      return violate(plan_once, " was compensated with the result of another attempt or row");
  }
}

std::optional<tm::Outcome> PlanInvariants::heuristic_of(const Plan& plan, const Step& step) const {
  for (const tm::Heuristic& heuristic : invariants_.reported_steps()) {
    if (heuristic.resource == tm::branch_of_step(step.name) &&
        std::ranges::count(plan.ids, heuristic.transaction) > 0)
      return heuristic.outcome;
  }
  return std::nullopt;
}

PlanInvariants::Trace PlanInvariants::trace_of(const Plan& plan, const Step& step, const Deeds& deeds) {
  const std::int64_t wanted = step.for_each.empty() ? 1 : plan.design.rows;
  const std::int64_t standing = std::ssize(deeds.done) - std::ssize(deeds.undone);
  if (const std::optional<tm::Outcome> heuristic = heuristic_of(plan, step)) {
    world_.env.count(Event::step_left_standing);
    if (!lacks_compensation(step) || (heuristic == tm::Outcome::mixed && standing != wanted))
      invariants_.violate(true_alarm, 'P', plan.number, ' ', step.name);
    return Trace::not_kept;
  }
  if (!step.signal.empty() || wanted == 0) return Trace::either;
  if (standing == 0) return Trace::not_kept;
  if (lacks_compensation(step) && is_optional(plan.lenient, step))
    return standing == wanted ? Trace::either : Trace::not_kept;
  if (standing != wanted) invariants_.violate(all_rows, 'P', plan.number, ' ', step.name);
  return Trace::kept;
}

void PlanInvariants::check_outcome(const Plan& plan, DeedsByStep& deeds) {
  Names kept;
  std::vector<std::string> perhaps_kept;
  for (const Step& step : plan.lenient.steps) {
    check_rows(plan, step, deeds[step.name]);
    const Trace trace = trace_of(plan, step, deeds[step.name]);
    if (trace == Trace::kept) kept.insert(step.name);
    if (trace == Trace::either) perhaps_kept.push_back(step.name);
    if (plan.report && plan.report->finished) check_report(plan, step, trace);
  }
  const bool commits = plan.report ? plan.report->committed() : !kept.empty();
  const std::string fault = commits ? judge_any(plan.lenient, kept, perhaps_kept) : base::join(kept);
  if (!fault.empty())
    invariants_.violate(plan.report ? plan_honesty : wholeness, 'P', plan.number, ": ", fault);
  check_start(plan, kept);
}

void PlanInvariants::check_report(const Plan& plan, const Step& step, Trace trace) {
  const bool is_said_to_stand = plan.report->step(step.name).effect == StepEffect::committed;
  if (heuristic_of(plan, step)) return;
  const bool stands_in_silence = is_said_to_stand && lacks_compensation(step) && !plan.report->committed();
  if (stands_in_silence || (trace != Trace::either && is_said_to_stand != (trace == Trace::kept)))
    invariants_.violate(plan_honesty, 'P', plan.number, ' ', step.name);
}

// Any other plan than a sure one may run and leave nothing.
void PlanInvariants::check_start(const Plan& plan, const Names& kept) {
  const bool is_missing = plan.design.is_sure && kept.size() < plan.lenient.steps.size();
  if (plan.is_acknowledged && is_missing) invariants_.violate(detachment, 'P', plan.number);
  if (!plan.submitter) return;
  const std::optional<bool> is_due = plan.is_withdrawn ? false : invariants_.has_committed(*plan.submitter);
  if (is_due == true && is_missing) invariants_.violate(outbox, 'P', plan.number, " has not run");
  if (is_due != false) return;
  world_.env.count(Event::submitted_plan_dropped);
  if (plan.has_worked || plan.report) invariants_.violate(outbox, 'P', plan.number, " has run");
}

void PlanInvariants::check_order(const Plan& plan, DeedsByStep& deeds) {
  const tm::flex::StepTree& tree = plan.design.program->tree;
  for (const Step& step : plan.lenient.steps) {
    const std::vector<const Deed*>& later = deeds[step.name].undone;
    const std::vector<const Deed*>& earlier = deeds[step.after_success].undone;
    if (later.empty() || earlier.empty()) continue;
    // A contingent step may have taken the other's place.
    if (earlier.front()->time < later.back()->time &&
        tree.with_contingents(*tree.find(step.after_success)).size() == 1)
      invariants_.violate(plan_order, 'P', plan.number, ' ', step.name);
  }
}

}  // namespace flextx::test
