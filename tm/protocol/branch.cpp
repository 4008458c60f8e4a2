#include "tm/protocol/branch.hpp"

#include <algorithm>

namespace flextx::tm {

Outcome intended_outcome(Verdict verdict) {
  switch (verdict) {
    case Verdict::commit: return Outcome::committed;
    case Verdict::abort: return Outcome::rolled_back;
    case Verdict::unknown: break;
  }
  return Outcome::hazard;
}

const char* to_string(Outcome outcome) {
  switch (outcome) {
    case Outcome::committed: return "committed";
    case Outcome::rolled_back: return "rolled back";
    case Outcome::mixed: return "partly committed and partly rolled back";
    case Outcome::hazard: break;
  }
  return "ended in an unknown way";
}

void Branch::complete_heuristically(xa::Code code, Verdict verdict) {
  switch (code) {
    case xa::Code::heuristic_commit: outcome = Outcome::committed; break;
    case xa::Code::heuristic_rollback: outcome = Outcome::rolled_back; break;
    case xa::Code::heuristic_mixed: outcome = Outcome::mixed; break;
    default: outcome = Outcome::hazard;
  }
  remembered = true;
  state = outcome == intended_outcome(verdict) ? State::forgettable : State::damaged;
}

Outcome combined_outcome(Verdict verdict, std::span<const Branch> branches) {
  const auto any = [&](Outcome outcome) {
    return std::ranges::any_of(branches, [&](const Branch& branch) {
      const bool changed_nothing = branch.role == xa::Role::reader && !branch.outcome;
      return !changed_nothing && branch.outcome.value_or(intended_outcome(verdict)) == outcome;
    });
  };
  if (any(Outcome::mixed) || (any(Outcome::committed) && any(Outcome::rolled_back))) return Outcome::mixed;
  for (const Outcome outcome : {Outcome::hazard, Outcome::committed, Outcome::rolled_back}) {
    if (any(outcome)) return outcome;
  }
  return intended_outcome(verdict);
}

}  // namespace flextx::tm
