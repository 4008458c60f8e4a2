#include <algorithm>
#include <thread>

#include "tm/engine/admin/admin.hpp"
#include "tm/engine/admin/subjects.hpp"

namespace flextx::tm::admin {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration time_for_an_answer = 10s;

constexpr const char* unanswered =
    "it was not answered within 10 seconds; flextx show tells whether it took effect";

std::string answer_to_abort(const Execution& plan) {
  plan.wait_while_busy(base::deadline_in(time_for_an_answer), 1s);
  const PlanReport report = plan.report();
  if (report.outcome == PlanOutcome::undecided) return unanswered;
  if (report.committed()) return "it is too late: the plan had committed";
  return plan.wait_until_durable(base::deadline_in(time_for_an_answer)) ? "" : unlogged_command;
}

// Returns the answer as OperatorAction::refusal stores it.
std::string await_answer(Engine& engine, const OperatorAction& command, const Item& item) {
  Coordinator& coordinator = engine.coordinator();
  std::vector<std::shared_ptr<Execution>> adopted;
  if (!item.has_owner) {
    engine.plans().take_over_little(
        [subject = command.subject](const TransactionId& id, const std::string&) { return id == subject; });
    engine.begin_incarnation();
    RecoveryReport report = engine.recovery_pass();
    // Once it has started, it could commit before it heard the command.
    const bool aborts = command.kind == OperatorAction::Kind::abort &&
                        item.plan->state.decision.outcome == PlanOutcome::undecided;
    adopted = engine.plans().adopt(report, CopiedLog::distrust, [&](Execution::Setup& setup) {
      if (aborts && setup.id == command.subject) setup.abort = reason_to_abort(command);
    });
    const auto own = std::ranges::find(adopted, command.subject, &Execution::id);
    if (aborts && own != adopted.end()) return answer_to_abort(**own);
    engine.plans().obey_commands();
    for (const auto& left : report.left) {
      if (left.transaction == to_text(command.subject)) return left.message;
    }
  }
  const base::Instant deadline = base::deadline_in(time_for_an_answer);
  for (; !base::has_passed(deadline); std::this_thread::sleep_for(20ms)) {
    for (const OperatorAction& seen :
         read_actions(coordinator.log, Register::commands, to_text(command.subject))) {
      if (seen.subject != command.subject || seen.when != command.when || !seen.refusal) continue;
      const base::Instant parting = base::deadline_in(time_for_an_answer);
      for (const auto& plan : adopted) plan->wait_while_busy(parting, 1s);
      return *seen.refusal;
    }
  }
  return unanswered;
}

}  // namespace

// A key is tried first, since any name but that or a long id takes a look at all that is unfinished.
TransactionId send_signal(Engine& engine, const std::string& plan, flex::Signal signal) {
  Coordinator& coordinator = engine.coordinator();
  const std::optional<IdempotencyRecord> claim = coordinator.log.plans().find_claim(plan);
  if (claim && claim->expires) throw SignalRefused("it is too late: the plan with that key has finished");
  const TransactionId id = claim ? claim->plan : find_unfinished(coordinator, plan).id;
  engine.plans().signal(id, std::move(signal));
  return id;
}

Answer command_plan(Engine& engine, OperatorAction command) {
  DecisionLog& log = engine.coordinator().log;
  const Overview overview = look(engine.coordinator(), base::Duration::zero());
  const Item& item = *require_unfinished(overview, command.subject).front();
  if (!item.plan) throw BadInput("that is not a plan; see flextx show " + item.id_text());

  tidy_history(engine.coordinator());
  command.when = engine.coordinator().clock.moment();
  OperatorAction unheard = command;  // which is what stays if this command is cut short
  unheard.refusal = "no answer was recorded";
  put_action(log, Register::history, unheard);
  put_action(log, Register::commands, command);
  command.refusal = await_answer(engine, command, item);
  erase_action(log, Register::commands, command);
  put_action(log, Register::history, command);
  if (command.refusal->empty()) return {};
  return {command.refusal, command.refusal != unanswered && command.refusal != unlogged_command};
}

}  // namespace flextx::tm::admin
