// The commands that act by hand.
#include <pwd.h>
#include <unistd.h>

#include <climits>

#include "cli/commands.hpp"

namespace flextx::cli {
namespace {

using tm::OperatorAction;

std::string who() {
  const passwd* const account = getpwuid(getuid());
  std::string user = account != nullptr ? account->pw_name : std::to_string(getuid());
  if (const char* const behind = std::getenv("SUDO_USER")) user = behind + (" as " + user);
  std::array<char, HOST_NAME_MAX + 1> host{};
  gethostname(host.data(), host.size() - 1);
  return user.append(1, '@').append(host.data());
}

OperatorAction new_action(const Invocation& invocation, OperatorAction::Kind kind) {
  return {invocation.id(), kind, {}, who()};
}

Exit give_command(const Invocation& invocation, OperatorAction command) {
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  const std::string id = tm::to_text(command.subject);
  const admin::Answer answer = admin::command_plan(engine, std::move(command));
  if (!answer.refusal) {
    invocation.output.line("Done. flextx show " + id + " tells how the plan goes on.");
    return Exit::done;
  }
  invocation.output.error(printable(*answer.refusal));
  return answer.is_certain ? Exit::failed : Exit::attention;
}

}  // namespace

Exit resolve(const Invocation& invocation) {
  const bool commits = invocation.has("commit");
  if (commits == invocation.has("rollback")) throw UsageError("resolve takes one of --commit and --rollback");
  OperatorAction action =
      new_action(invocation, commits ? OperatorAction::Kind::commit : OperatorAction::Kind::roll_back);
  action.is_forced = invocation.has("force");
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  const admin::Resolution result = admin::resolve(engine.coordinator(), engine.features(), std::move(action));

  Output& output = invocation.output;
  for (const std::string& error : result.errors) output.error(printable(error));
  output.set_flag("finished", result.is_finished);
  if (!result.is_finished) {
    output.line("It is not finished yet; see flextx list.");
    return Exit::attention;
  }
  const std::string deed = commits ? "Committed" : "Rolled back";
  if (!result.is_heuristic && result.errors.empty()) {
    output.line(deed + ".");
    return Exit::done;
  }
  output.line(deed + " what was still prepared" +
              (result.shortfall.empty() ? "" : ", but " + result.shortfall) +
              (result.is_heuristic ? ". Compare the data, then run flextx forget." : ". Check the data."));
  return Exit::attention;
}

Exit forget(const Invocation& invocation) {
  OperatorAction action = new_action(invocation, OperatorAction::Kind::forget);
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  const std::size_t count = admin::forget(engine.coordinator(), std::move(action));
  invocation.output.line("Forgot " + count_of(count, "branch", "branches") + ".");
  invocation.output.set("forgotten", count);
  return Exit::done;
}

Exit retry(const Invocation& invocation) {
  OperatorAction command = new_action(invocation, OperatorAction::Kind::retry);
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
  OperatorAction command = new_action(invocation, wanted == "vital" ? OperatorAction::Kind::make_vital
                                                                    : OperatorAction::Kind::make_non_vital);
  command.step = invocation.arguments.at(1);
  return give_command(invocation, std::move(command));
}

Exit abort(const Invocation& invocation) {
  return give_command(invocation, new_action(invocation, OperatorAction::Kind::abort));
}

}  // namespace flextx::cli
