#pragma once

#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>

#include "tm/flex/scheduler.hpp"
#include "tm/plans/attempt.hpp"
#include "tm/plans/changes.hpp"
#include "tm/plans/cleaner.hpp"
#include "tm/plans/execution_state.hpp"
#include "tm/plans/result_book.hpp"

namespace flextx::tm {

// The plan has not run, and will not.
class PlanRefused : public Error {
 public:
  using Error::Error;
};

// A plan that this process runs. It carries out what the scheduler asks for, on whichever thread brought the
// last event and on helpers from the pool, so a plan that waits has no thread. Thread-safe.
class Execution : public std::enable_shared_from_this<Execution> {
 public:
  // They are called with no lock held. What they throw is reported and ignored.
  struct Hooks {
    std::function<void(const StepReport&)> on_progress;  // one at a time, in order
    std::function<void(const std::shared_ptr<Execution>&, const StepReport&, bool will_retry)> on_failure;
    std::function<bool(const PlanReport&, const std::vector<std::string>& kept)> on_partial_results;
  };

  struct Setup {
    TransactionId id;
    std::shared_ptr<const flex::Program> program;
    flex::PlanState state;
    std::string key;
    std::shared_ptr<Journal> journal;
    bool is_stored;  // the journal has it already
    Hooks hooks;
    std::function<void(PlanCleaner::FinishedPlan)> on_end;
    std::string abort;  // for a stored one: the reason to roll it back instead of going on, if there is any
    std::string origin;
    bool is_detached = false;  // it is only logged, and left for another process to run
  };

  Execution(Coordinator& coordinator, const PlanSettings& settings, Setup setup);

  // With `stay`, the calling thread works on the plan for as long as there is something to do.
  void start(bool stay);

  // Before start(), for a plan that a transaction submits. Without settle(), the plan asks the databases how
  // that has ended. log_submission() does no I/O, and throws PlanRefused if the plan has been halted.
  std::pair<std::shared_ptr<Journal>, Journal::Position> log_submission();
  void settle(bool has_committed);

  const TransactionId& id() const { return id_; }
  // Throws PlanRefused.
  PlanReport report() const;
  // It will never run, since another plan has its key or its transaction has rolled back.
  bool is_dropped() const;
  bool has_ended() const;
  // See report.hpp for both.
  bool awaits_only_signals() const;
  std::string describe_progress() const;
  // Until its submission is durable. False if it comes to rest first.
  bool wait_until_logged() const;
  // Until the plan is at rest: over, halted or in need of attention. False if the deadline comes first.
  bool wait(std::optional<base::Instant> deadline = {}) const;
  // The same, but it returns as well if the plan has nothing to do for longer than that pause.
  bool wait_while_busy(base::Instant deadline, base::Duration longest_pause) const;

  // Until what has happened so far is in the log. False if the deadline comes first.
  bool wait_until_durable(base::Instant deadline) const;

  // amend(), abort() and hurry() throw Error if it is too late, or the plan would be a bad one.
  void amend(const Change& change, flex::Timing timing = flex::Timing::before_decision);
  void abort(const std::string& reason);
  void hurry();

  // Whether the plan would refuse the signal, and why. Both return nothing if it no longer runs here.
  std::optional<base::Refusal> judge(const flex::Signal& signal) const;
  // For a signal that is in the log. It may come before start().
  std::optional<base::Refusal> receive(const flex::Signal& signal);

  // Cancels the attempts and starts no more. Once the jobs have ended, abandon() leaves it to recovery.
  void halt();
  // It returns the journal, to be let go once the connections are closed.
  std::shared_ptr<Journal> abandon();
  // Halts it if its journal is lost. True if it has been halted for that, and its jobs have ended.
  bool halt_if_lost();

 private:
  using Lock = std::unique_lock<std::mutex>;
  using Node = flex::Node;

  enum class Start { allowed, awaits_transaction, never, elsewhere };
  enum class Jobs { all, own };

  // Who does what, and when
  bool may_run() const { return start_ == Start::allowed && claim_.state == KeyClaim::State::held; }
  Job at_endpoint(const flex::StepBody& work, Node step, Job job);
  void cancel(Node step);
  void require_running() const;
  void advance();
  void record(const flex::Agenda& agenda);
  void assign(const flex::Action& action, std::vector<Node>& releases);
  void set_alarm(base::Moment when);
  void on_alarm(base::Moment when);
  void flush_if_needed();
  Completion flush(Journal::Position position);
  // After either, the job is tried again.
  void on_log_trouble(const std::string& reason, Job again);
  void on_trouble(const char* event, const std::string& until, Job again);
  void call_helpers();
  void run_jobs(Lock& lock, Jobs which = Jobs::all);
  void wind_up(Lock& lock);
  void cancel_timers(Lock& lock);

  // What the caller sees
  bool is_logged() const;
  bool has_nothing_to_do() const;
  bool is_held_up() const;
  bool is_at_rest() const;
  PlanReport report_locked() const;

  // start_jobs.cpp
  Job inquire_submitter();
  void look_again(Job job);
  IdempotencyRecord own_claim() const;
  Job claim_key();
  void on_claim(const std::optional<IdempotencyRecord>& claim, const IdempotencyRecord& own,
                std::optional<PlanReport> report);
  Job publish_report();

  // signal_jobs.cpp
  base::Refusal take(const flex::Signal& signal);
  Job expire(Node step);
  Job erase_note_of(const flex::Signal& signal);

  // jobs.cpp
  void note_progress(Node step);
  Job tell_progress(std::vector<StepReport> reports);
  Job consult(Node step);
  Job ask();
  void warn(const char* event, const flex::Program& program, const std::string& message) const;
  void call_hook(const std::function<void()>& hook) const;
  Scope scope_for(Node step, const flex::StepBody& work);
  Job work(Node step);
  Completion end_failed_attempt(Node step, Attempt& attempt, const std::string& reason, bool left_trace,
                                flex::Advice advice = {}, Parameters results = {});
  Job conclude(Node step);
  Job discard(Node step);
  Job inquire(Node step);
  HeldBranch branch_in_doubt(Node step) const;
  Job verify(Node step);
  Job release(std::vector<Node> steps, Decision decision);
  Job compensate(Node step);
  Job leave_standing(Node step);
  std::shared_ptr<Attempt> new_attempt(Node step, std::string key, base::Duration timeout);
  void note_heuristic(const Transaction::Result& result);
  PlanCleaner::FinishedPlan finished_plan();

  Caption caption() const { return {program().definition.name, claim_.key, origin_}; }
  const flex::Program& program() const { return *scheduler_.program(); }

  Coordinator& coordinator_;
  const PlanSettings& settings_;
  const TransactionId id_;
  const bool is_recovered_;
  const bool is_unattended_;  // no caller waits for it, as a transaction has submitted it
  const std::string origin_;
  const base::Instant enrolled_ = coordinator_.clock.now();
  const Hooks hooks_;
  const std::function<void(PlanCleaner::FinishedPlan)> on_end_;

  mutable std::mutex mutex_;
  mutable std::condition_variable changed_;
  flex::Scheduler scheduler_;
  std::map<Node, std::shared_ptr<Attempt>> attempts_;  // that are open
  std::map<Node, HeldBranch> held_;                    // that are as this process prepared them
  std::map<Node, base::Instant> last_releases_;        // that left the branch in doubt
  ResultBook results_;

  Job own_next_;          // for the thread that has just done a step's work, as a foreign switch requires
  std::list<Job> ready_;  // not a deque, which takes much memory even while it is empty
  std::map<Node, Job> queued_;  // for a thread of their endpoint
  std::size_t running_ = 0;
  std::size_t helpers_called_ = 0;  // and yet to arrive
  std::map<base::Moment, Background::Timer> timers_;
  Start start_ = Start::allowed;
  std::optional<base::Instant> last_look_;  // at the branches of the transaction that has submitted it
  bool has_started_ = false;
  bool halted_ = false;
  bool ended_ = false;

  std::shared_ptr<Journal> journal_;
  Slots unwritten_;
  JournalCursor cursor_;
  std::vector<Job> postponed_;  // until the next alarm
  std::string log_trouble_;
  base::Moment log_trouble_since_{};

  KeyClaim claim_;
  std::set<std::string> erasing_;  // the signals whose notes are about to go
  ProgressNotifier progress_;
  std::set<Node> announced_;  // the steps that have been reported as stuck
};

}  // namespace flextx::tm
