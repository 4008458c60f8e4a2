#include "tests/unit/flex/rig.hpp"

#include <algorithm>
#include <array>

#include "base/text.hpp"
#include "tests/support/scratch.hpp"
#include "tx_api/plans/plan_file.hpp"

namespace flextx::test {
namespace {

namespace flex = tm::flex;

flex::PlanState submitted_at_noon(flex::PlanState state) {
  state.submitted = base::Moment(std::chrono::hours(12));
  return state;
}

}  // namespace

std::shared_ptr<const flex::Program> plan_of(const std::vector<std::string>& steps, const std::string& top) {
  std::string text = "name = 'test'\nstep = [\n";
  for (const std::string& step : steps) {
    const std::string head = step.substr(0, step.find(':'));
    text += "{name = '" + head.substr(0, head.find(' ')) + "'";
    if (!head.ends_with(" group")) text += ", resource = 'db', run = 'do'";
    if (head.find(' ') == std::string::npos) text += ", compensate = 'undo'";
    text += (head == step ? "" : "," + step.substr(head.size() + 1)) + "},\n";
  }
  return api::load_plan(Scratch().write("plan.toml", text + "]\n" + top)).program;
}

std::string dependency(const std::string& step, const std::string& kind, const std::string& on) {
  return "\n[[dependency]]\nstep = '" + step + "'\nkind = '" + kind + "'\non = '" + on + "'\n";
}

Rig::Rig(std::shared_ptr<const flex::Program> program, flex::Scheduler::Options options,
         flex::PlanState state)
    : scheduler(std::move(program), submitted_at_noon(std::move(state)), options) {}

std::string Rig::advance() {
  constexpr std::array words{"work",   "cancel",    "conclude",   "discard", "inquire", "verify",
                             "commit", "roll_back", "compensate", "expire",  "consult", "ask"};
  scheduler.set_time(now);
  const flex::Agenda agenda = scheduler.advance();
  alarm = agenda.alarm;
  std::vector<std::string> asked;
  for (const flex::Action& action : agenda.actions) {
    asked.emplace_back(words.at(static_cast<std::size_t>(action.task)));
    if (action.task != Task::ask) asked.back() += " " + scheduler.program()->tree.name(action.step);
    if (action.task != Task::ask && action.task != Task::cancel) under_way.push_back(action);
  }
  std::ranges::sort(asked);
  return base::join(asked);
}

Rig::Task Rig::take(const std::string& step) {
  const auto found = std::ranges::find(under_way, node(step), &flex::Action::step);
  if (found == under_way.end()) throw std::logic_error("nothing is under way for " + step);
  const Task task = found->task;
  under_way.erase(found);
  return task;
}

std::string Rig::finish(const std::string& step) {
  const flex::Node own = node(step);
  const bool held = scheduler.program()->steps[own].held;
  switch (take(step)) {
    case Task::work: scheduler.on_worked(own, {}); break;
    case Task::conclude:
    case Task::inquire:
      scheduler.on_success(own, held ? std::optional(flex::PreparedBranch{}) : std::nullopt);
      break;
    case Task::discard: scheduler.on_failure(own, "discarded"); break;
    case Task::verify: scheduler.on_verified(own, true); break;
    case Task::consult: scheduler.on_consulted(own); break;
    default: scheduler.on_finished(own);
  }
  return advance();
}

std::string Rig::succeed(const std::string& step) {
  const std::string next = finish(step);
  return next == "conclude " + step ? finish(step) : next;
}

std::string Rig::fail(const std::string& step) {
  take(step);
  scheduler.on_failure(node(step), "no");
  return advance();
}

std::string Rig::hold_up(const std::string& step) {
  take(step);
  scheduler.on_retry_failure(node(step), "down");
  return advance();
}

std::string Rig::wait(base::Duration duration) {
  now += duration;
  return alarm && *alarm <= now ? advance() : "";
}

std::string Rig::states() const {
  std::string letters;
  for (const flex::Progress& step : scheduler.state().steps)
    letters += static_cast<char>(step.standing.state);
  return letters;
}

}  // namespace flextx::test
