// Drives the scheduler by hand, so that a test reads as a transcript of events and answers.
#pragma once

#include <list>
#include <string>

#include "tm/flex/scheduler.hpp"

namespace flextx::test {

// From "a", "b held" or "g group", each with more keys after a colon, as in "b held: vital = false, parent =
// 'g'". `top` has the keys of the plan itself. Throws PlanError.
std::shared_ptr<const tm::flex::Program> plan_of(const std::vector<std::string>& steps,
                                                 const std::string& top = "");
// For `top`.
std::string dependency(const std::string& step, const std::string& kind, const std::string& on);

class Rig {
 public:
  using Task = tm::flex::Task;

  explicit Rig(std::shared_ptr<const tm::flex::Program> program, tm::flex::Scheduler::Options options = {},
               tm::flex::PlanState state = {});

  // Each gives what the scheduler asks for next, such as "work b, roll_back a".
  std::string start() { return advance(); }
  // Its work is done, and so is its prepare or commit if that may follow.
  std::string succeed(const std::string& step);
  std::string fail(const std::string& step);
  // Whatever is under way for the step goes well.
  std::string finish(const std::string& step);
  std::string hold_up(const std::string& step);
  std::string wait(base::Duration duration);
  std::string advance();

  // One letter for each step.
  std::string states() const;
  PlanOutcome outcome() const { return scheduler.state().decision.outcome; }
  tm::flex::Node node(const std::string& step) const { return scheduler.program()->tree.find(step).value(); }
  Task take(const std::string& step);

  tm::flex::Scheduler scheduler;
  std::list<tm::flex::Action> under_way;
  base::Moment now{std::chrono::hours(12)};
  std::optional<base::Moment> alarm;
};

}  // namespace flextx::test
