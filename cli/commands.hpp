#pragma once

#include <map>
#include <string>
#include <vector>

#include "cli/output.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/flex/progress.hpp"

namespace flextx::cli {

namespace admin = tm::admin;
using admin::BadInput, admin::Item, admin::Kind, admin::Overview, admin::Refused;

enum class Exit {
  done = 0,
  failed = 1,     // rolled back, or a check failed
  bad_input = 2,  // nothing ran
  attention = 3,  // something is left that needs it
};

class UsageError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

struct Invocation {
  Output& output;
  std::vector<std::string> arguments;
  std::map<std::string, std::vector<std::string>> options;

  bool has(const std::string& option) const { return options.contains(option); }
  std::vector<std::string> values(const std::string& option) const {
    return has(option) ? options.at(option) : std::vector<std::string>();
  }
  std::string value(const std::string& option) const { return has(option) ? options.at(option).front() : ""; }
  // Each of these reads the configuration, and throws ConfigError. settings() has no listener, since a
  // command that is soon over takes no peer's requests.
  tm::Settings full_settings() const;
  tm::Settings settings() const;
  // For a command that must not take a mistyped directory for an empty log.
  tm::Settings settings_with_log() const;
  // The unfinished transaction or plan that the first argument names. Unless that is its long id, this says
  // which it has taken.
  tm::TransactionId subject(tm::Coordinator& coordinator) const;
  Parameters parameters() const;
};

Exit doctor(const Invocation& invocation);
Exit init(const Invocation& invocation);
Exit recover(const Invocation& invocation);
Exit daemon(const Invocation& invocation);
Exit list(const Invocation& invocation);
Exit show(const Invocation& invocation);
Exit resolve(const Invocation& invocation);
Exit forget(const Invocation& invocation);
Exit retry(const Invocation& invocation);
Exit role(const Invocation& invocation);
Exit abort(const Invocation& invocation);
Exit exec(const Invocation& invocation);
Exit backup(const Invocation& invocation);
Exit restore(const Invocation& invocation);
Exit snapshot(const Invocation& invocation);
Exit run(const Invocation& invocation);
Exit signal(const Invocation& invocation);
Exit analyze(const Invocation& invocation);

// For a command that has transactions of its own. Throws Refused.
std::shared_ptr<tm::Engine> start_engine(const tm::Settings& settings);

// Prints a line for each report, with the steps' states in one column.
std::function<void(const StepReport&)> progress_printer(Output& output, const tm::flex::Program& program);
Exit print_outcome(Output& output, const PlanReport& report);

// For a column of a table.
std::string key_in_brief(const std::string& key);

// "prepared", "attempt 2 failed: ..." and so on.
std::string describe_step(const tm::flex::StepDefinition& written, const tm::flex::Progress& progress);
// The same for a plan that has ended.
std::string describe_step(const StepReport& step);
// "committed", "rolled_back" or "undecided".
const char* to_word(PlanOutcome outcome);

}  // namespace flextx::cli
