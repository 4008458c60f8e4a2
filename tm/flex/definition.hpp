// A plan as its author wrote it. Program checks it.
#pragma once

#include <algorithm>
#include <flextx/plan_types.hpp>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "base/clock.hpp"

namespace flextx::tm::flex {

struct Statement {
  std::string sql;
  std::optional<std::int64_t> expected_rows;
};

// A function that the program has registered.
struct CodeName {
  std::string name;
  int version = 1;

  bool operator<(const CodeName& other) const {
    return name != other.name ? name < other.name : version < other.version;
  }
};

struct StepBody {
  std::vector<Statement> statements;
  std::optional<CodeName> code;
  std::optional<HttpRequest> request;

  bool empty() const { return statements.empty() && !code && !request; }
};

// A step with children is a group, and does no work of its own.
struct StepDefinition {
  std::string name;
  std::string parent;
  std::string instead_of;
  std::string resource;  // none for a step outside any database
  StepBody run;
  StepBody compensate;
  std::optional<bool> vital;
  std::string after_success;
  std::string after_failure;
  std::string when;
  base::Duration wait{};     // for `when` to hold
  base::Duration timeout{};  // of each attempt, or of a whole group; zero for none
  Retry retry;
  std::string accept;      // a group's
  bool closed = false;     // a group whose steps all wait prepared
  bool withdrawn = false;  // a contingent step that was removed while the plan ran
  std::string signal;      // that it waits for, instead of running anything
  std::string for_each;    // a step that returns rows, or a parameter that is a list

  bool retries_forever() const { return retry.times == Retry::forever; }
  // It has something that release 1.0 lacked, and that takes version 3 of the log's format.
  bool is_extended() const {
    return run.request || compensate.request || !signal.empty() || !for_each.empty();
  }
};

struct DependencyDefinition {
  std::string step;
  Dependency kind;
  std::string on;
};

struct ConstraintDefinition {
  std::string when;
  std::string enable;
};

struct Definition {
  static constexpr std::size_t most_steps = 10'000;
  static constexpr base::Duration longest_duration = std::chrono::days(365);

  std::string name;
  std::string accept;
  bool in_turn = false;  // an alternative begins only when those written before it have failed
  base::Duration timeout{};
  Parameters defaults;
  std::vector<StepDefinition> steps;
  std::vector<DependencyDefinition> dependencies;
  std::vector<ConstraintDefinition> constraints;
  std::vector<std::string> changes;  // made while it ran

  // Whether it is of a kind that may take days, or call services, and that release 1.0 could not run.
  bool reaches_outside() const {
    return std::ranges::any_of(
        steps, [](const StepDefinition& step) { return step.is_extended() || step.retries_forever(); });
  }
};

// The place of a value in a definition, from which a file's line can be found.
struct Place {
  enum class Part { plan, step, dependency, constraint };

  Part part = Part::plan;
  std::size_t index = 0;
  std::string_view key;  // a literal
};

inline Place of_step(std::size_t index, std::string_view key) { return {Place::Part::step, index, key}; }

class Fault : public std::runtime_error {
 public:
  Fault(Place place, const std::string& message) : std::runtime_error(message), place_(place) {}
  const Place& place() const { return place_; }

 private:
  Place place_;
};

}  // namespace flextx::tm::flex
