// The commands with which an operator finishes what is left: recover, resolve, forget and those for plans.
#include <pwd.h>
#include <unistd.h>

#include <charconv>
#include <climits>
#include <iostream>

#include "cli/commands.hpp"

namespace flextx::cli {
namespace {

using namespace std::chrono_literals;

// With the passes before and after, the command is over within a minute.
constexpr std::chrono::seconds usual_time_for_plans = 50s;
constexpr std::chrono::seconds most_time_for_plans = 24h;

std::string branches(std::size_t count) { return count_of(count, "branch", "branches"); }

base::Duration time_for_plans(const Invocation& invocation) {
  if (!invocation.has("wait")) return usual_time_for_plans;
  const std::string text = invocation.value("wait");
  std::int64_t seconds = -1;
  std::from_chars(text.data(), text.data() + text.size(), seconds);
  if (std::to_string(seconds) != text || seconds < 1 || seconds > most_time_for_plans.count())
    throw UsageError("--wait takes a number of seconds from 1 to 86400, not '" + printable(text) + "'");
  return std::chrono::seconds(seconds);
}

Exit rehearse(tm::Coordinator& coordinator, Output& output) {
  output.start_list("actions");
  Output::Table table{{"ID", "WOULD", "LABEL", "KEY", "REASON"}};
  bool leaves_trouble = false;
  for (const Item& item : admin::look(coordinator).items) {
    const char* const action = item.recovery_action();
    if (action == nullptr && !item.needs_attention()) continue;
    leaves_trouble |= action == nullptr || item.kind == Kind::unknown_resource;
    table.push_back({item.short_id_text(), action != nullptr ? action : "leave", item.label,
                     key_in_brief(item.key), item.reason});
    output.append("actions", {{"id", item.id_text()},
                              {"kind", to_string(item.kind)},
                              {"would", table.back()[1]},
                              {"reason", item.reason},
                              {"short_id", item.short_id_text()}});
  }
  table.size() > 1 ? output.table(Output::without_empty_columns(table), false)
                   : output.line("There is nothing to do.");
  return leaves_trouble ? Exit::attention : Exit::done;
}

void show_wait(const std::string& what, base::Duration time_left) {
  std::cerr << "flextx: " + printable(what) + "; it has " + to_words(time_left) + " more\n";
}

void show_plan(Output& output, const PlanReport& plan) {
  const char* const state =
      !plan.finished ? "is unfinished" : (plan.committed() ? "committed" : "rolled back");
  output.line("Plan " + plan.name + " (" + plan.id + ") " + state +
              (plan.reason.empty() ? "." : ": " + printable(plan.reason)));
  output.append(
      "plans",
      {{"id", plan.id}, {"name", plan.name}, {"outcome", to_word(plan.outcome)}, {"reason", plan.reason}});
}

void show_progress(const base::Diagnostic& told) {
  if (std::string_view(told.event) == "progress") std::cerr << "flextx: " + printable(told.message) + "\n";
}

using tm::OperatorAction;

std::string who() {
  const passwd* const account = getpwuid(getuid());
  std::string user = account != nullptr ? account->pw_name : std::to_string(getuid());
  if (const char* const behind = std::getenv("SUDO_USER")) user = behind + (" as " + user);
  std::array<char, HOST_NAME_MAX + 1> host{};
  gethostname(host.data(), host.size() - 1);
  return user.append(1, '@').append(host.data());
}

// It gets its subject once the rest of the command has proved sound.
OperatorAction new_action(OperatorAction::Kind kind) { return {{}, kind, {}, who()}; }

Exit give_command(const Invocation& invocation, OperatorAction command) {
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  command.subject = invocation.subject(engine.coordinator());
  const std::string id = tm::to_short_text(command.subject);
  const admin::Answer answer = admin::command_plan(engine, std::move(command));
  if (!answer.refusal) {
    invocation.output.line("Done. flextx show " + id + " tells how the plan goes on.");
    return Exit::done;
  }
  invocation.output.error(printable(*answer.refusal));
  return answer.is_certain ? Exit::failed : Exit::attention;
}

}  // namespace

Exit recover(const Invocation& invocation) {
  const base::Duration patience = time_for_plans(invocation);
  tm::Engine engine(invocation.has("dry-run") ? invocation.settings_with_log() : invocation.settings(),
                    show_progress);
  Output& output = invocation.output;
  if (invocation.has("dry-run")) return rehearse(engine.coordinator(), output);
  const auto [report, plans] = admin::recover_by_hand(engine, patience, show_wait);
  output.start_list("plans");
  for (const PlanReport& plan : plans) show_plan(output, plan);
  output.line("Committed " + branches(report.committed) + " and rolled back " + branches(report.rolled_back) +
              ".");
  output.set("committed", report.committed);
  output.set("rolled_back", report.rolled_back);
  output.start_list("left");
  for (const auto& [kind, transaction, resource, message] : report.left) {
    output.line(printable(message));
    output.append("left", {{"kind", to_string(kind)},
                           {"transaction", transaction},
                           {"resource", resource},
                           {"message", message}});
  }
  if (!report.needs_attention()) output.line("Nothing needs attention.");
  return report.needs_attention() ? Exit::attention : Exit::done;
}

Exit resolve(const Invocation& invocation) {
  const bool commits = invocation.has("commit");
  if (commits == invocation.has("rollback")) throw UsageError("resolve takes one of --commit and --rollback");
  OperatorAction action =
      new_action(commits ? OperatorAction::Kind::commit : OperatorAction::Kind::roll_back);
  action.is_forced = invocation.has("force");
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  action.subject = invocation.subject(engine.coordinator());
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
  OperatorAction action = new_action(OperatorAction::Kind::forget);
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  action.subject = invocation.subject(engine.coordinator());
  const std::size_t count = admin::forget(engine.coordinator(), std::move(action));
  invocation.output.line("Forgot " + count_of(count, "branch", "branches") + ".");
  invocation.output.set("forgotten", count);
  return Exit::done;
}

Exit retry(const Invocation& invocation) {
  OperatorAction command = new_action(OperatorAction::Kind::retry);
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
      new_action(wanted == "vital" ? OperatorAction::Kind::make_vital : OperatorAction::Kind::make_non_vital);
  command.step = invocation.arguments.at(1);
  return give_command(invocation, std::move(command));
}

Exit signal(const Invocation& invocation) {
  using Sent = tm::flex::Signal::Kind;
  tm::flex::Signal sent{invocation.arguments.at(1), invocation.has("reject") ? Sent::rejected : Sent::given,
                        invocation.parameters()};
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  try {
    const tm::TransactionId id = admin::send_signal(engine, invocation.arguments.front(), std::move(sent));
    invocation.output.set("id", tm::to_text(id));
    invocation.output.line("Sent. flextx show " + tm::to_short_text(id) + " tells how the plan goes on.");
    return Exit::done;
  } catch (const tm::SignalRefused& refusal) {
    throw Refused(refusal.what());
  }
}

Exit abort(const Invocation& invocation) {
  return give_command(invocation, new_action(OperatorAction::Kind::abort));
}

}  // namespace flextx::cli
