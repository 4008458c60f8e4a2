#pragma once

#include <optional>
#include <span>

#include "tm/protocol/branch.hpp"

namespace flextx::tm {

// Phase two: carries a decision to branches in any state, for a committing thread and for recovery alike.
// Pure: it is told events and returns the calls to make.
class Delivery {
 public:
  Delivery(Decision decision, std::span<Branch> branches) : decision_(decision), branches_(branches) {}

  // The calls that can advance the branches. If some remain once a round has been answered, they are worth
  // another try after a pause.
  Calls round() const;
  Calls on(const Reply& reply);

 private:
  std::optional<Operation> next_operation(const Branch& branch) const;

  // Each returns whether the branch's next step can follow at once.
  bool advance(Branch& branch, const Reply& reply);
  bool on_commit(Branch& branch, const Reply& reply);
  bool on_rollback(Branch& branch, xa::Code code);
  bool on_fate(Branch& branch, xa::Fate fate);

  Decision decision_;
  std::span<Branch> branches_;
};

}  // namespace flextx::tm
