#pragma once

#include <string>
#include <vector>

#include "tm/flex/analysis.hpp"
#include "tm/flex/marking.hpp"

namespace flextx::tm::flex {

// A prepared step keeps its locks until the plan is decided, so a step that needs one of them waits in vain.
// This finds the pairs of steps to which that could happen.
class LockRisks {
 public:
  LockRisks(const Program& program, const Question& question);

  // A state that the plan can reach.
  void observe(const Marking& marking);
  std::vector<std::string> warnings() const;

 private:
  struct Pair {
    Node holder;
    Node waiter;
    std::string cause;
    bool is_possible = false;
  };

  const Program& program_;
  std::vector<Pair> pairs_;
};

}  // namespace flextx::tm::flex
