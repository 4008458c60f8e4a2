#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "tm/plans/cleaner.hpp"
#include "tm/plans/execution.hpp"
#include "tm/plans/signals.hpp"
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
    bool is_detached = false;  // see Execution::Setup
  };

  Plans(Coordinator& coordinator, PlanSettings settings);

  // Nothing happens until the execution is started. Throws flex::Fault or PlanRefused.
  std::shared_ptr<Execution> submit(Submission submission);

  // The plan starts if, and only if, the transaction commits with its innermost level. Throws flex::Fault or
  // PlanRefused. This is in outbox.cpp.
  TransactionId submit_with(Transaction& transaction, std::shared_ptr<const flex::Program> program,
                            Parameters parameters);

  // See Signals::send().
  void signal(const TransactionId& plan, flex::Signal signal) { signals_.send(plan, std::move(signal)); }

  // Starts the plans that nobody owns, and adds to the report those that it cannot. It should follow a
  // recovery pass, which frees the locks of their attempts that were cut short. This is in takeover.cpp.
  std::vector<std::shared_ptr<Execution>> adopt(
      RecoveryReport& report, CopiedLog copies = CopiedLog::distrust,
      const std::function<void(Execution::Setup&)>& adjust = nullptr);

  // For a command that is soon over, before any adopt(). It would cut attempts short, and call services with
  // whatever credentials it happens to have. So it takes over only the plans that are cut off in mid-run and
  // stay within the databases, and those that `is_own` names by their id or key.
  using Filter = std::function<bool(const TransactionId&, const std::string& key)>;
  void take_over_little(Filter is_own = [](const TransactionId&, const std::string&) { return false; }) {
    is_own_ = std::move(is_own);
  }

  // See RecoverySource.
  std::set<TransactionId> prepared_steps() const;
  // Carries out what operators have asked of the plans that run here, and answers them. Never throws.
  void obey_commands();

  // For a process in which no plan may end for hours. Throws std::runtime_error.
  void expire_summaries_if_due() { cleaner_.expire_summaries_if_due(); }

  // Halts the plans whose journal this process has lost, and frees their branches. True if there are any.
  bool give_up_lost();

  // Cancels the steps that are running, and leaves the unfinished plans to recovery.
  void stop();

 private:
  // A plan that this process has lost may come back to it before it has let go.
  using Key = std::pair<TransactionId, const Journal*>;

  class Outgoing;
  class Takeover;

  void check(Submission& submission);
  std::shared_ptr<Journal> journal_for(const flex::Program& program);
  std::shared_ptr<Execution> find(const TransactionId& id);
  void remove(const Key& key);
  std::shared_ptr<const flex::Program> program_for(std::string_view bytes, flex::Definition definition);
  bool has_stopped();
  void tell_end(const PlanCleaner::FinishedPlan& finished_plan, const std::string& subject) const;
  std::string introduce(const Execution::Setup& setup) const;
  // Null once it has stopped.
  std::shared_ptr<Execution> enrol(Execution::Setup setup);
  std::vector<std::pair<Key, std::shared_ptr<Execution>>> plans_in_lost_journals();

  Coordinator& coordinator_;
  const PlanSettings settings_;
  PlanCleaner cleaner_;
  Signals signals_;
  Filter is_own_;  // empty if it takes every plan over

  std::mutex mutex_;
  std::map<Key, std::shared_ptr<Execution>> running_;
  std::set<Key> with_signals_;                                 // of those
  std::map<const Journal*, std::weak_ptr<Journal>> journals_;  // of those, and perhaps of earlier ones
  // Of the plans that were taken over, by their definitions' bytes. Thousands may have the same.
  std::map<std::string, std::weak_ptr<const flex::Program>, std::less<>> programs_;
  bool stopped_ = false;
};

// Adds the plans that are unfinished and have had failed retries, whichever process owns them.
void report_stuck_plans(Coordinator& coordinator, RecoveryReport& report);

}  // namespace flextx::tm
