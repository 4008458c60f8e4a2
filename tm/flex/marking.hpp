// The execution state of a plan, and all that follows from it by the constraints. It knows nothing of
// attempts, time or databases. The scheduler and the analysis both go by it, so the two cannot disagree.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "tm/flex/program.hpp"

namespace flextx::tm::flex {

// What has happened to a step, as opposed to what follows for it.
struct Standing {
  StepState state = StepState::not_started;
  bool declined = false;  // its `when` did not hold, or the plan's time ran out first
  bool dropped = false;   // it succeeded, and is not to be kept

  bool operator==(const Standing&) const = default;
};

// The program must outlive it.
class Marking {
 public:
  explicit Marking(const Program& program, std::span<const Standing> standings = {});

  StepState state(Node node) const;
  bool is_pending(Node node) const { return !facts_.is_settled(prepare_of(node)); }
  // It cannot be kept. For the root: no acceptable state can be reached.
  bool is_doomed(Node node) const { return facts_.is_ruled_out(commit_of(node)); }
  bool may_begin(Node node) const { return may(begin_of(node)); }
  bool may_succeed(Node leaf) const { return may(prepare_of(leaf)); }
  bool may_fail(Node leaf) const { return may(abort_of(leaf)) || facts_.bars(abort_of(leaf)) > 0; }

  // A group without a `when` begins by itself, and every group succeeds or fails by itself.
  void begin(Node node);
  void succeed(Node leaf);
  // It is skipped if it has not begun, fails if it has, and is dropped if it has succeeded.
  void give_up(Node node);

  // The steps for which something may have changed since the last call, some more than once.
  Nodes take_news() { return std::exchange(news_, {}); }

  // The steps to keep, as soon as no step that is pending could be among them. They are a minimal acceptable
  // set, earliest written first, with the steps that it needs and those that are nobody's alternative. If the
  // plan is doomed, they are what can be saved.
  std::optional<std::vector<bool>> selection();

  bool is_doomed_whatever_becomes_of(Node victim, Node cause);

 private:
  bool may(Event event) const { return !facts_.is_settled(event) && facts_.is_enabled(event); }
  void record(Node node, const Standing& standing);
  void record_success(Node node);
  void follow(Node node);
  void propagate();
  bool awaits_an_alternative();
  void select();
  void try_without(Node step, bool alone);
  bool stands_above(Node step) const;

  const Program* program_;
  Evaluator facts_;
  Nodes news_;
  bool trying_ = false;
  std::size_t first_open_demand_ = 0;

  // Of the last selection, made as if every pending step would succeed.
  std::vector<bool> selected_;
  Nodes awaited_;
  bool is_stale_ = true;
};

}  // namespace flextx::tm::flex
