#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "tm/plans/cleaner.hpp"
#include "tm/plans/execution.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::tm {

// The plans of one incarnation: those that it is given, and those that it takes over from incarnations that
// have ended. Thread-safe. The incarnation must have begun, since steps may prepare.
class Plans {
 public:
  static constexpr std::size_t longest_key = 1024;

  struct Submission {
    std::shared_ptr<const flex::Program> program;
    Parameters parameters;
    std::string key;
    Execution::Hooks hooks;
  };

  Plans(Coordinator& coordinator, PlanSettings settings)
      : coordinator_(coordinator), settings_(std::move(settings)), cleaner_(coordinator) {}

  // Nothing happens until the execution is started. Throws flex::Fault or PlanRefused.
  std::shared_ptr<Execution> submit(Submission submission);

  // Starts the plans that nobody owns, and adds to the report those that it cannot. It should follow a
  // recovery pass, which frees the locks of their attempts that were cut short.
  std::vector<std::shared_ptr<Execution>> adopt(
      RecoveryReport& report, CopiedLog copies = CopiedLog::distrust,
      const std::function<void(Execution::Setup&)>& adjust = nullptr);

  // See RecoverySource.
  std::set<TransactionId> prepared_steps() const;
  // Carries out what operators have asked of the plans that run here, and answers them. Never throws.
  void obey_commands();

  // Halts the plans whose journal this process has lost, and frees their branches. True if there are any.
  bool give_up_lost();

  // Cancels the steps that are running, and leaves the unfinished plans to recovery.
  void stop();

 private:
  // A plan that this process has lost may come back to it before it has let go.
  using Key = std::pair<TransactionId, const Journal*>;

  bool has_stopped();
  std::string introduce(const TransactionId& id, const Caption& caption, const Parameters& parameters) const;
  void tell_end(const PlanCleaner::FinishedPlan& finished_plan, const std::string& subject) const;
  // Null once it has stopped.
  std::shared_ptr<Execution> enrol(Execution::Setup setup);
  std::optional<Execution::Setup> revive(const TransactionId& id, const Slots& slots, RecoveryReport& report);

  Coordinator& coordinator_;
  const PlanSettings settings_;
  PlanCleaner cleaner_;

  std::mutex mutex_;
  std::map<Key, std::shared_ptr<Execution>> running_;
  bool stopped_ = false;
};

// Adds the plans that are unfinished and have had failed retries, whichever process owns them.
void report_stuck_plans(Coordinator& coordinator, RecoveryReport& report);

}  // namespace flextx::tm
