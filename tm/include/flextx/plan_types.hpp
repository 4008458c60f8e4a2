// The plain data that describes a plan, and that tells what became of it.
#pragma once

#include <chrono>
#include <cstddef>
#include <flextx/value.hpp>
#include <limits>
#include <map>
#include <string>
#include <vector>

namespace flextx {

struct Retry {
  static constexpr int forever = std::numeric_limits<int>::max();

  int times = 0;                       // after the first attempt
  std::chrono::milliseconds every{0};  // before the first retry
  double backoff = 1;                  // multiplies each later pause
};

// The work of an HTTP step. docs/http-steps.md says how a :name in it is replaced with its value.
// NOLINTBEGIN(readability-redundant-member-init): without these, GCC warns of each member that is left out
struct HttpRequest {
  std::string endpoint;  // as the configuration names it
  std::string method = "POST";
  std::string path{};  // after that of the endpoint's URL
  std::string json{};  // the body, or empty for none
  std::map<std::string, std::string> headers{};
};
// NOLINTEND(readability-redundant-member-init)

// ACTA's dependencies of one step on another. docs/plans.md says what each means. The values are stored.
enum class Dependency {
  commit,
  strong_commit,
  abort,
  weak_abort,
  termination,
  exclusion,
  force_commit_on_abort,
  begin,
  serial,
  begin_on_commit,
  begin_on_abort,
  weak_begin_on_commit,
};

enum class StepState : char { not_started = 'N', executing = 'E', succeeded = 'S', failed = 'F' };

// What a step's work amounts to in its database.
enum class StepEffect { none, pending, prepared, committed, undone };

struct FLEXTX_LAYOUT_2 StepReport {
  std::string name;
  StepState state = StepState::not_started;
  StepEffect effect = StepEffect::none;
  int attempts = 0;
  std::string error;  // of the last attempt, delivery or compensation that failed
  Parameters results;

  bool operator==(const StepReport&) const = default;
};

enum class PlanOutcome { undecided, committed, rolled_back };

struct FLEXTX_LAYOUT_2 PlanReport {
  std::string id;
  std::string name;
  PlanOutcome outcome = PlanOutcome::undecided;
  std::string reason;     // for a rollback, or for a commit of partial results
  bool finished = false;  // every step has been committed or undone
  bool repeated = false;  // this is the report of an earlier plan with the same key
  std::vector<StepReport> steps;
  std::vector<std::string> changes;    // made while it ran
  std::vector<std::string> attention;  // what an operator has to look into

  bool committed() const { return outcome == PlanOutcome::committed; }
  const StepReport& step(std::string_view wanted) const {
    for (const StepReport& one : steps) {
      if (one.name == wanted) return one;
    }
    throw Error("the plan has no step named '" + std::string(wanted) + "'");
  }
};

struct Analysis {
  // A state in which the plan is decided.
  struct Ending {
    std::string state;  // one of N, E, S and F for each of `steps`
    bool commits = false;
    std::vector<std::string> kept;
    std::vector<std::string> undone;
    std::vector<std::string> order;  // one way to get there
  };

  std::vector<std::string> steps;
  std::vector<Ending> endings;
  std::vector<std::vector<std::string>> fatal_failures;  // the smallest sets that roll the plan back
  std::vector<std::string> never_run;                    // empty unless complete
  std::vector<std::string> warnings;
  std::size_t states = 0;
  bool complete = true;  // false if there are more states than were explored
};

}  // namespace flextx
