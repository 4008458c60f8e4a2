// Plans made at random, and a judge of their outcomes that shares no code with the scheduler.
#pragma once

#include <algorithm>
#include <functional>
#include <memory>
#include <set>
#include <string>

#include "tm/flex/program.hpp"

namespace flextx::test {

class RandomPlan {
 public:
  using Names = std::set<std::string>;
  using Below = std::function<std::uint64_t(std::uint64_t bound)>;
  // Gives a step that does work its resource, `run` and `compensate`.
  using Equip = std::function<void(tm::flex::StepDefinition& step, std::size_t index)>;

  // With `timed`, some of the plans and steps have timeouts of a few milliseconds.
  static std::shared_ptr<const tm::flex::Program> make(const Below& below, const Equip& equip, bool timed) {
    for (;;) {
      try {
        return std::make_shared<const tm::flex::Program>(RandomPlan(below, timed).define(equip));
      } catch (const tm::flex::Fault&) {  // Ignored: it has a cycle or a contradiction.
      }
    }
  }

  // What is wrong with a commit that keeps these steps; empty if nothing is.
  static std::string judge(const tm::flex::Definition& plan, Names kept) {
    for (std::size_t i = plan.steps.size(); i-- > 0;) {
      const auto* const step = &plan.steps[i];
      if (!kept.contains(step->name)) continue;
      if (!step->instead_of.empty() && !kept.insert(step->instead_of).second)
        return step->name + " is kept beside the step that it replaces";
      if (!step->parent.empty()) kept.insert(step->parent);
    }
    if (!holds(plan.accept, kept)) return "accept does not hold";
    for (const auto& step : plan.steps) {
      const bool is_needed = step.parent.empty() ? plan.accept.empty() : kept.contains(step.parent);
      const bool is_kept = kept.contains(step.name);
      if (!is_kept && is_needed && step.instead_of.empty() && step.vital != false)
        return step.name + " is vital";
      if (is_kept && !holds(step.after_success, kept)) return step.name + " lacks its predecessor";
      if (is_kept && kept.contains(step.after_failure)) return step.name + " follows no failure";
    }
    for (const auto& [step, kind, on] : plan.dependencies) {
      const bool excludes = kind == Dependency::exclusion || kind == Dependency::begin_on_abort;
      const bool is_broken = kept.contains(step)
                                 ? (kept.contains(on) ? excludes : kind == Dependency::begin_on_commit)
                                 : kept.contains(on) && kind == Dependency::strong_commit;
      if (is_broken) return (step + " breaks its dependency on ").append(on);
    }
    return "";
  }

 private:
  RandomPlan(const Below& below, bool timed) : below_(below), timed_(timed) {}

  static bool holds(const std::string& condition, const Names& kept) {
    using tm::flex::Expression;
    return condition.empty() ||
           Expression::parse(condition, Expression::Names::steps).holds([&](const std::string& name) {
             return Value(kept.contains(name));
           });
  }

  bool one_in(std::uint64_t odds) const { return below_(odds) == 0; }
  const std::string& any(const std::vector<std::string>& names) const { return names[below_(names.size())]; }
  base::Duration timeout(std::uint64_t most) const {
    return base::Duration(timed_ && one_in(6) ? 1 + below_(most) : 0);
  }

  tm::flex::Definition define(const Equip& equip) {
    tm::flex::Definition plan{"random"};
    const std::size_t count = 2 + below_(6);
    for (std::size_t i = 0; i < count; ++i) plan.steps.push_back(next_step(i, i + 1 < count, equip));
    if (one_in(3))
      plan.accept =
          "(" + any(tops_) + " or " + any(tops_) + ")" + (one_in(2) ? " and " : " or ") + any(tops_);
    plan.in_turn = one_in(3);
    plan.timeout = timeout(100);
    for (std::uint64_t left = below_(3); left > 0; --left)
      plan.dependencies.push_back({any(primaries_), static_cast<Dependency>(below_(12)), any(primaries_)});
    return plan;
  }

  // A group is followed by a vital child, so that it is kept exactly if some step within it is.
  tm::flex::StepDefinition next_step(std::size_t index, bool may_be_group, const Equip& equip) {
    tm::flex::StepDefinition step{"s" + std::to_string(index)};
    const bool is_first_child = std::exchange(needs_child_, false);
    if (!is_first_child && !leaves_.empty() && one_in(5)) {
      std::tie(step.instead_of, step.parent) = leaves_[below_(leaves_.size())];
    } else {
      place(step, is_first_child);
      needs_child_ = may_be_group && one_in(5);
    }
    step.timeout = timeout(30);
    if (needs_child_) {
      step.closed = one_in(4);
      groups_.push_back(step.name);
      return step;
    }
    if (step.instead_of.empty()) leaves_.emplace_back(step.name, step.parent);
    if (one_in(3)) step.retry = {static_cast<int>(1 + below_(2)), base::Duration(below_(4))};
    equip(step, index);
    if (one_in(3)) step.compensate = {};
    return step;
  }

  void place(tm::flex::StepDefinition& step, bool is_first_child) {
    if (is_first_child || (!groups_.empty() && one_in(3)))
      step.parent = is_first_child ? groups_.back() : any(groups_);
    if (!is_first_child && one_in(3)) step.vital = false;
    if (!primaries_.empty() && one_in(2))
      step.after_success = one_in(3) ? any(primaries_) + " or " + any(primaries_) : any(primaries_);
    if (!primaries_.empty() && step.vital == false && one_in(3)) step.after_failure = any(primaries_);
    primaries_.push_back(step.name);
    if (step.parent.empty()) tops_.push_back(step.name);
  }

  const Below& below_;
  const bool timed_;
  std::vector<std::string> primaries_;
  std::vector<std::string> tops_;
  std::vector<std::string> groups_;
  std::vector<std::pair<std::string, std::string>> leaves_;  // with their parents
  bool needs_child_ = false;
};

}  // namespace flextx::test
