// An operator's word on a plan. It goes through the log to the process that runs the plan. If there is none,
// this one takes the plan over.
#include <algorithm>
#include <thread>

#include "cli/plan_output.hpp"
#include "tm/engine/admin/actions.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::cli {
namespace {

using namespace std::chrono_literals;
using tm::OperatorAction;
using tm::Register;

constexpr base::Duration time_for_an_answer = 10s;

constexpr const char* unanswered =
    "it was not answered within 10 seconds; flextx show tells whether it took effect";

std::string answer_to_abort(const tm::Execution& plan) {
  plan.wait_while_busy(base::deadline_in(time_for_an_answer), 1s);
  const PlanReport report = plan.report();
  if (report.outcome == PlanOutcome::undecided) return unanswered;
  if (report.committed()) return "it is too late: the plan had committed";
  return plan.wait_until_durable(base::deadline_in(time_for_an_answer)) ? "" : tm::unlogged_command;
}

// Returns why it was not carried out, or nothing.
std::string await_answer(tm::Engine& engine, const OperatorAction& command, const Item& item) {
  tm::Coordinator& coordinator = engine.coordinator();
  std::vector<std::shared_ptr<tm::Execution>> adopted;
  if (!item.has_owner) {
    engine.begin_run();
    tm::RecoveryReport report = engine.recovery_pass();
    // Once it has started, it could commit before it heard the command.
    const bool aborts = command.kind == OperatorAction::Kind::abort &&
                        item.plan->state.decision.outcome == PlanOutcome::undecided;
    adopted = engine.plans().adopt(report, tm::Copies::distrust, [&](tm::Execution::Setup& setup) {
      if (aborts && setup.id == command.subject) setup.abort = tm::reason_to_abort(command);
    });
    const auto own = std::ranges::find(adopted, command.subject, &tm::Execution::id);
    if (aborts && own != adopted.end()) return answer_to_abort(**own);
    engine.plans().obey_commands();
    for (const auto& left : report.left) {
      if (left.transaction == tm::to_text(command.subject)) return left.message;
    }
  }
  const base::Instant deadline = base::deadline_in(time_for_an_answer);
  for (; !base::has_passed(deadline); std::this_thread::sleep_for(20ms)) {
    for (const OperatorAction& seen :
         tm::read_actions(coordinator.log, Register::commands, tm::to_text(command.subject))) {
      if (seen.subject != command.subject || seen.when != command.when || !seen.refusal) continue;
      const base::Instant parting = base::deadline_in(time_for_an_answer);
      for (const auto& plan : adopted) plan->wait_while_busy(parting, 1s);
      return *seen.refusal;
    }
  }
  return unanswered;
}

Exit give_command(const Invocation& invocation, OperatorAction command) {
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  tm::DecisionLog& log = engine.coordinator().log;
  const Overview overview = look(engine.coordinator(), base::Duration::zero());
  const Item& item = *require_unfinished(overview, command.subject).front();
  if (!item.plan) throw BadInput("that is not a plan; see flextx show " + item.id_text());

  tidy_history(log);
  OperatorAction unheard = command;  // which is what stays if this command is cut short
  unheard.refusal = "no answer was recorded";
  tm::put_action(log, Register::history, unheard);
  tm::put_action(log, Register::commands, command);
  command.refusal = await_answer(engine, command, item);
  tm::erase_action(log, Register::commands, command);
  tm::put_action(log, Register::history, command);
  if (command.refusal->empty()) {
    invocation.output.line("Done. flextx show " + item.id_text() + " tells how the plan goes on.");
    return Exit::done;
  }
  invocation.output.error(printable(*command.refusal));
  return command.refusal == unanswered || command.refusal == tm::unlogged_command ? Exit::attention
                                                                                  : Exit::failed;
}

}  // namespace

Exit retry(const Invocation& invocation) {
  OperatorAction command = new_action(invocation.id(), OperatorAction::Kind::retry);
  command.step = invocation.value("step");
  command.compensation = invocation.value("compensate");
  if (command.step.empty() != command.compensation.empty())
    throw UsageError("--step and --compensate go together");
  return give_command(invocation, std::move(command));
}

Exit role(const Invocation& invocation) {
  const std::string& wanted = invocation.arguments.at(2);
  if (wanted != "vital" && wanted != "non-vital")
    throw UsageError("a role is vital or non-vital, not '" + wanted + "'");
  OperatorAction command =
      new_action(invocation.id(),
                 wanted == "vital" ? OperatorAction::Kind::make_vital : OperatorAction::Kind::make_non_vital);
  command.step = invocation.arguments.at(1);
  return give_command(invocation, std::move(command));
}

Exit abort(const Invocation& invocation) {
  return give_command(invocation, new_action(invocation.id(), OperatorAction::Kind::abort));
}

}  // namespace flextx::cli
