#include "tests/simulation/planner.hpp"

#include "tm/plans/summaries.hpp"

namespace flextx::test {

Planner::Planner(World& world, Invariants& invariants, const tm::Settings& settings)
    : env_(world.env), settings_(settings), invariants_(world, invariants), signaller_(env_, invariants) {
  env_.on_plan_work = [this](std::size_t plan) { invariants_.works(plan); };
}

std::optional<std::size_t> Planner::invent() {
  PlanDesigner designer(env_, settings_);
  if (!launch_ && !designer.has_resources()) return std::nullopt;
  return invariants_.invented(launch_ ? designer.wide_plan() : designer.sql_plan());
}

// No caller hears how such a plan ends, so only a sure one shows that it has been lost.
std::size_t Planner::invent_unattended() {
  PlanDesigner designer(env_, settings_);
  return invariants_.invented(env_.one_in(6) ? designer.wide_plan() : designer.sure_plan());
}

std::vector<Signaller::Target> Planner::note_id(std::size_t plan, const tm::TransactionId& id) {
  env_.trace("submits", tm::to_text(id), "as P" + std::to_string(plan));
  invariants_.submitted(plan, id);
  return signaller_.expect(id, *invariants_.design(plan).program);
}

// Some in the node's process, if there is a node.
void Planner::start_senders(Node* node, const std::vector<Signaller::Target>& targets) {
  if (node != nullptr && !targets.empty() && env_.strikes(Event::long_pause)) {
    env_.at(env_.now() + env_.up_to(4ms),
            [this, &process = env_.process()] { process.paused_until = env_.now() + 1300ms; });
  }
  for (const Signaller::Target& target : targets) {
    const Time delay = env_.outage();
    for (std::uint64_t count = env_.one_in(4) ? 2 : env_.below(2); count > 0; --count) {
      if (node == nullptr || env_.one_in(2)) {
        launch_("signal", [this, target](Node& own) { signaller_.send(own, target); }, delay);
        continue;
      }
      node->start_thread([this, node, target, delay] {
        env_.sleep(delay);
        if (env_.step()) signaller_.send(*node, target);
      });
    }
  }
}

tm::Execution::Hooks Planner::hooks_for(std::size_t plan) {
  tm::Execution::Hooks hooks;
  if (!env_.one_in(4)) return hooks;
  hooks.on_failure = [this, plan](const std::shared_ptr<tm::Execution>& run, const StepReport& step, bool) {
    if (!env_.step() || env_.one_in(2)) return;
    // The judge knows a group by its vital children.
    const tm::flex::StepTree& tree = invariants_.design(plan).program->tree;
    const bool is_in_group = tree.parent(*tree.find(step.name)) != tree.root();
    if (is_in_group || env_.one_in(2)) return run->amend(tm::set_retry(step.name, {step.attempts}));
    invariants_.made_non_vital(plan, step.name);
    run->amend(tm::set_vital(step.name, false));
    env_.count(Event::plan_changed);
  };
  return hooks;
}

void Planner::run_one(Node& node) {
  const bool again = !with_keys_.empty() && env_.one_in(3);
  const std::optional<std::size_t> plan = again ? with_keys_[env_.below(with_keys_.size())] : invent();
  if (!plan) return;
  const bool has_key = again || env_.one_in(4);
  if (has_key && !again) with_keys_.push_back(*plan);

  const Design& design = invariants_.design(*plan);
  const std::shared_ptr<tm::Execution> run =
      node.submit({design.program, design.parameters(*plan), has_key ? "key " + std::to_string(*plan) : "",
                   hooks_for(*plan)});
  const std::vector<Signaller::Target> targets = note_id(*plan, run->id());
  run->start(targets.empty() && env_.one_in(2));
  if (!targets.empty() && run->wait_until_logged()) start_senders(&node, targets);
  const Process& process = env_.process();
  const auto has_rested = [&] { return process.dead || run->has_ended(); };
  if (env_.one_in(10)) {
    env_.await(has_rested, env_.up_to(20ms));
    try {
      if (env_.step()) run->abort("on a whim");
    } catch (const Error&) {  // Ignored: it is too late.
    }
  }
  // A caller that gives up leaves the plan to its process, which may well close meanwhile.
  env_.await(has_rested, env_.one_in(4) ? env_.up_to(20ms) : Time(300ms));
  if (!process.dead) hear(*plan, run->report());
}

void Planner::detach_one(Node& node) {
  const std::size_t plan = invent_unattended();
  const Design& design = invariants_.design(plan);
  const std::shared_ptr<tm::Execution> run = node.submit({design.program,
                                                          design.parameters(plan),
                                                          env_.one_in(3) ? "key " + std::to_string(plan) : "",
                                                          {},
                                                          true});
  const std::vector<Signaller::Target> targets = note_id(plan, run->id());
  run->start(false);
  const bool is_logged = run->wait_until_logged();
  node.features().plans.stop();
  if (!is_logged || env_.process().dead) return;
  env_.count(Event::plan_detached, "P" + std::to_string(plan));
  invariants_.told_that_logged(plan);
  start_senders(nullptr, targets);
}

void Planner::submit_with(Node& node, tm::Transaction& transaction, std::size_t work) {
  try {
    for (int count = env_.one_in(4) ? 2 : 1; count > 0; --count) submit_one_with(node, transaction, work);
  } catch (const std::runtime_error& error) {
    env_.trace("cannot submit:", error.what());
    transaction.nesting().set_rollback_only(0, error.what());
  }
}

void Planner::submit_one_with(Node& node, tm::Transaction& transaction, std::size_t work) {
  const std::size_t plan = invent_unattended();
  const Design& design = invariants_.design(plan);
  const bool is_in_child = env_.one_in(4);
  if (is_in_child) transaction.begin_child();
  const tm::TransactionId id =
      node.features().plans.submit_with(transaction, design.program, design.parameters(plan));
  of_transactions_.push_back(id);
  start_senders(&node, note_id(plan, id));
  bool is_withdrawn = false;
  if (is_in_child) {
    const tm::Decision decision = env_.one_in(3) ? tm::Decision::abort : tm::Decision::commit;
    is_withdrawn = transaction.end_child(decision).outcome != tm::Outcome::committed;
    env_.count(is_withdrawn ? Event::plan_withdrawn : Event::plan_passed_on);
  }
  invariants_.submitted_by(plan, work, is_withdrawn);
}

void Planner::finish_plans(Node& node) {
  signaller_.end_waits(node);
  node.finish_plans();
  // The node has no handle on those that its transactions have submitted.
  const auto is_any_left = [&] {
    const tm::StoredPlans unfinished = node.coordinator().log.plans().read_all();
    return std::ranges::any_of(of_transactions_, [&](const auto& id) { return unfinished.contains(id); });
  };
  for (Time pause = longest_fault; !of_transactions_.empty() && pause < 16s && is_any_left(); pause *= 2)
    env_.sleep(pause);
}

void Planner::review(Node& node) {
  tm::DecisionLog& log = node.coordinator().log;
  tm::for_each_summary(log.plans(), node.coordinator().clock.moment(),
                       [this](const tm::TransactionId&, const tm::codec::PlanSummary& summary) {
                         signaller_.heard(summary.report);
                         invariants_.told(static_cast<std::size_t>(summary.parameters.at("plan").integer()),
                                          summary.report);
                       });
  if (log.notes(tm::signal_note, "").empty()) return;
  // They go when they are old enough, and some process looks for the signals of its own plans.
  env_.count(Event::signal_left);
  env_.sleep(11min);
  node.begin_incarnation();
  node.submit({PlanDesigner::vain_wait(3 * tm::Signals::time_between_looks).program})->start(false);
  node.finish_plans();
}

void Planner::check_outcomes() {
  invariants_.check_outcomes();
  for (const Deed* deed : invariants_.deeds()) signaller_.used(deed->argument);
  signaller_.check_outcomes();
}

void Planner::hear(std::size_t plan, const PlanReport& report) {
  if (report.outcome == PlanOutcome::undecided) return;
  env_.count(report.committed() ? Event::plan_committed : Event::plan_rolled_back, "P" + std::to_string(plan),
             report.reason);
  if (report.repeated) env_.count(Event::plan_repeated);
  signaller_.heard(report);
  invariants_.told(plan, report);
}

}  // namespace flextx::test
