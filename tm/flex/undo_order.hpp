#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "tm/flex/program.hpp"

namespace flextx::tm::flex {

// Compensation goes against the order of the dependencies, and steps that have none between them go together.
class UndoOrder {
 public:
  // A step that follows this one, directly or not, and has yet to be undone.
  std::optional<Node> obstacle(const Program& program, Node step,
                               const std::function<bool(Node)>& needs_undo);
  // More steps may need undoing than before.
  void reset() { is_clear_.clear(); }

 private:
  std::vector<bool> is_clear_;  // by vertex: there is no obstacle at it or beyond
};

}  // namespace flextx::tm::flex
