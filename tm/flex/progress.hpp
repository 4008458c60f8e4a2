// How far a plan has come. This, with its definition and parameters, is all that a restart needs.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tm/flex/marking.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm::flex {

// The values are stored.
enum class Effect {
  none,
  attempt,    // under way, or its outcome was lost
  held,       // prepared
  applied,    // committed early. Of a step outside any database: it may have happened
  committed,  // after it was held
  undone,     // rolled back after it was held, or compensated
};

// A step's prepared branch.
struct PreparedBranch {
  TransactionId transaction;
  std::string prepare_token;

  bool operator==(const PreparedBranch&) const = default;
};

// What ends the wait of a signal step.
struct Signal {
  // The values are stored.
  enum class Kind { given, rejected, timed_out };

  std::string name;
  Kind kind = Kind::given;
  Parameters values;
  base::Moment sent{};

  // A sender that is in doubt sends its signal again, so the time makes no difference.
  bool operator==(const Signal& other) const {
    return name == other.name && kind == other.kind && values == other.values;
  }
};

struct Progress {
  Standing standing;
  Effect effect = Effect::none;
  bool left_trace = false;  // an attempt that has no transaction to undo it may have had its effect
  std::uint32_t attempts = 0;
  std::uint32_t failures = 0;        // of attempts, other than by a crash
  std::uint32_t retry_failures = 0;  // in a row, in learning its fate, finishing it or compensating it
  base::Moment since{};              // when it began its attempt, its wait for `when`, or its failed retries
  base::Moment due{};                // of the next try
  std::string error;
  Parameters results;
  std::optional<PreparedBranch> branch;
  std::optional<Signal> signal;  // which may come before the step begins
  std::uint32_t rows_sent = 0;   // of its for_each: no later row's request can have been carried out

  bool operator==(const Progress&) const = default;
};

struct PlanDecision {
  PlanOutcome outcome = PlanOutcome::undecided;
  std::string reason;
  std::vector<std::string> heuristics;  // heuristic outcomes among the steps

  bool operator==(const PlanDecision&) const = default;
};

// The transaction that has submitted a plan. The plan runs if, and only if, that commits.
struct Submitter {
  TransactionId transaction;
  std::string marked;                  // the resource whose branch has added the plan's marker
  std::vector<std::string> resources;  // those of its other branches
};

struct PlanState {
  base::Moment submitted{};
  Parameters parameters;
  PlanDecision decision;
  std::vector<Progress> steps;
  std::optional<Submitter> submitter;
};

}  // namespace flextx::tm::flex
