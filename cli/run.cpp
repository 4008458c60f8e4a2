#include <poll.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cctype>
#include <csignal>
#include <flextx/core.hpp>
#include <functional>
#include <iostream>
#include <mutex>
#include <string>

#include "base/text.hpp"
#include "cli/commands.hpp"
#include "tm/engine/engine.hpp"
#include "tm/flex/uses.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/plans/plan_file.hpp"

namespace flextx::cli {
namespace {

// The person at the keyboard, if there is one. Thread-safe.
class Terminal {
 public:
  static bool is_attended();
  // The first SIGINT or SIGTERM is only noted. A second ends the process.
  static void catch_interrupts();
  static bool was_interrupted();
  static bool was_terminated();

  // Nothing is printed in the middle of a question.
  void in_turn(const std::function<void()>& print);
  // Returns one of the letters: the last at the end of the input. Zero if the question has become moot.
  char ask(const std::string& question, std::string_view letters, const std::function<bool()>& is_moot);

 private:
  std::mutex mutex_;
};

constexpr int poll_milliseconds = 50;

std::atomic<bool> interrupted = false;
std::atomic<bool> terminated = false;

bool Terminal::is_attended() { return isatty(STDIN_FILENO) != 0 && isatty(STDERR_FILENO) != 0; }

void Terminal::catch_interrupts() {
  struct sigaction action{};
  action.sa_handler = [](int signal) { (signal == SIGINT ? interrupted : terminated) = true; };
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  for (const int signal : {SIGINT, SIGTERM}) sigaction(signal, &action, nullptr);
}

bool Terminal::was_interrupted() { return interrupted; }

bool Terminal::was_terminated() { return terminated; }

void Terminal::in_turn(const std::function<void()>& print) {
  const std::lock_guard lock(mutex_);
  print();
}

char Terminal::ask(const std::string& question, std::string_view letters,
                   const std::function<bool()>& is_moot) {
  const std::lock_guard lock(mutex_);
  while (!is_moot()) {
    std::cerr << base::printable(question, "\n") << ' ' << std::flush;
    for (pollfd input{STDIN_FILENO, POLLIN, 0}; poll(&input, 1, poll_milliseconds) <= 0;) {
      if (!is_moot()) continue;
      std::cerr << '\n';
      return 0;
    }
    std::array<char, 256> line{};
    if (read(STDIN_FILENO, line.data(), line.size()) <= 0) return letters.back();
    const auto letter = static_cast<char>(std::tolower(static_cast<unsigned char>(line.front())));
    if (letters.find(letter) != std::string_view::npos) return letter;
  }
  return 0;
}

namespace flex = tm::flex;
using Run = std::shared_ptr<tm::Execution>;

constexpr base::Duration time_to_notice_a_signal(50);

// A misspelt name would otherwise leave a default in force.
void check_spelling(const flex::Program& program, const Parameters& given) {
  std::set<std::string> used(flex::clock_names.begin(), flex::clock_names.end());
  for (flex::Node step = 0; step < program.root(); ++step) {
    for (const auto family : {sql::Dialect::Family::postgres, sql::Dialect::Family::mysql}) {
      for (auto& [name, place] : flex::parameters_used(program, step, family, false))
        used.insert(std::move(name));
    }
  }
  for (const auto& [name, value] : given) {
    if (used.contains(name)) continue;
    for (const auto& [other, ignored] : program.definition.defaults) {
      if (!given.contains(other) && base::resembles(name, other))
        throw PlanError(
            ("the plan has no parameter '" + name).append("'; did you mean '").append(other).append("'?"));
    }
    api::report({base::Severity::warning, "failure", "the plan does not use the parameter '" + name + "'"});
  }
}

// Whether the failure, if nothing is done about it, takes the plan with it.
bool is_fatal(const flex::Program& program, const std::string& name) {
  const flex::StepTree& tree = program.tree;
  flex::Node step = tree.find(name).value();
  for (; step != tree.root(); step = tree.parent(step)) {
    if (!program.is_vital(step) || tree.with_contingents(tree.primary(step)).back() != step) return false;
  }
  return true;
}

bool is_moot(const Run& run) {
  return Terminal::was_terminated() || run->report().outcome != PlanOutcome::undecided;
}

void ask_about_failure(Terminal& terminal, const flex::Program& program, const Run& run,
                       const StepReport& step) {
  if (!is_fatal(program, step.name) || program.is_signal(program.tree.find(step.name).value())) return;
  const char answer = terminal.ask(step.name + " is vital. [r]etry it, [s]kip it, or [a]bort the plan?",
                                   "rsa", [&] { return is_moot(run); });
  if (answer == 'r') run->amend(tm::set_retry(step.name, {step.attempts}));
  if (answer == 's') run->amend(tm::set_vital(step.name, false));
  if (answer == 'a') run->abort(step.name + ": " + step.error);
}

tm::Execution::Hooks hooks_for(const Invocation& invocation, const flex::Program& program, Terminal& terminal,
                               const Run& run) {
  tm::Execution::Hooks hooks;
  hooks.on_progress = [&terminal, print = progress_printer(invocation.output, program)](
                          const StepReport& step) { terminal.in_turn([&] { print(step); }); };
  if (!Terminal::is_attended() || invocation.has("json") || invocation.has("no-input")) return hooks;
  hooks.on_failure = [&](const Run& failed, const StepReport& step, bool will_retry) {
    if (!will_retry) ask_about_failure(terminal, program, failed, step);
  };
  if (program.definition.accept.empty()) return hooks;
  hooks.on_partial_results = [&](const PlanReport&, const std::vector<std::string>& kept) {
    const std::string question =
        "No acceptable state can be reached. [k]eep " + base::join(kept) + ", or [a]bort the plan?";
    return terminal.ask(question, "ka", [&] { return is_moot(run); }) == 'k';
  };
  return hooks;
}

// Ctrl-C says that the plan is not wanted. SIGTERM says only that this process is not, as in a deployment.
void await(tm::Execution& run) {
  for (bool told = false; !run.wait(base::deadline_in(time_to_notice_a_signal));) {
    if (Terminal::was_terminated()) return;
    if (!Terminal::was_interrupted() || std::exchange(told, true)) continue;
    try {
      run.abort("it was interrupted");
    } catch (const Error& error) {
      api::report({base::Severity::warning, "failure", error.what()});
    }
  }
}

void tell_how_to_go_on(Output& output, const flex::Program& program, const Run& run,
                       const PlanReport& report) {
  if (report.outcome != PlanOutcome::undecided || report.repeated) return;
  for (const auto& [signal, step] : program.signals) {
    if (report.steps.at(step).state != StepState::executing) continue;
    output.line("It still waits for a signal, which you can send at any time: flextx signal " +
                tm::to_short_text(run->id()).append(" ").append(signal));
  }
}

// The engine is not started, or it would take up the plans that others have left, only to put them down.
Exit detach(Output& output, tm::Engine& engine, tm::Execution& run) {
  engine.begin_incarnation();
  run.start(false);
  const bool is_logged = run.wait_until_logged();
  if (run.is_dropped()) run.wait();
  engine.plans().stop();
  const PlanReport report = run.report();
  if (!is_logged || report.outcome != PlanOutcome::undecided) return print_outcome(output, report);
  output.set("name", report.name);
  output.set("id", report.id);
  output.set_flag("repeated", report.repeated);
  output.line("Plan " + report.name + (report.repeated ? " was submitted before with this key, and" : "") +
              " is in the log as " + report.id + ", for flextx daemon to run.");
  return Exit::done;
}

}  // namespace

Exit run(const Invocation& invocation) {
  const api::CheckedPlan plan = api::load_plan(invocation.arguments.front());
  const Parameters parameters = invocation.parameters();
  const std::string key = invocation.value("key");
  if (invocation.has("key") && key.empty()) throw UsageError("the key is empty");

  Terminal terminal;
  Run run;
  tm::Engine engine(invocation.settings(), api::report);
  check_spelling(*plan.program, parameters);
  const bool detaches = invocation.has("detach");
  run = plan.or_refuse([&] {
    return engine.plans().submit(
        {plan.program, parameters, key,
         detaches ? tm::Execution::Hooks() : hooks_for(invocation, *plan.program, terminal, run), detaches});
  });
  if (detaches) return plan.or_refuse([&] { return detach(invocation.output, engine, *run); });
  engine.plans().take_over_little(
      [key](const tm::TransactionId&, const std::string& other) { return !key.empty() && other == key; });
  engine.start();
  Terminal::catch_interrupts();
  run->start(false);
  await(*run);
  engine.plans().stop();
  const PlanReport report = plan.or_refuse([&] { return run->report(); });
  const Exit exit = print_outcome(invocation.output, report);
  tell_how_to_go_on(invocation.output, *plan.program, run, report);
  return exit;
}

}  // namespace flextx::cli
