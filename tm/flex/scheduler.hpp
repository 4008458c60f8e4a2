// FlexCP: takes a plan from its submission, or from any state that was logged, to its end.
// Pure: it is told events and the time, and returns the work to do.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "tm/flex/program.hpp"
#include "tm/flex/progress.hpp"

namespace flextx::tm::flex {

// Compensation goes against the order of the dependencies, and steps that have none between them go together.
class UndoOrder {
 public:
  // A step that follows this one, directly or not, and has yet to be undone.
  std::optional<Node> obstacle(const Program& program, Node step,
                               const std::function<bool(Node)>& needs_undo);
  // More steps may need undoing than before.
  void reset() { is_clear_.clear(); }

 private:
  std::vector<bool> is_clear_;  // by vertex: there is no obstacle at it or beyond
};

// Each but `cancel` is answered by exactly one of the events that are named beside it.
enum class Task {
  work,        // begin an attempt, and run the step: on_worked, on_failure
  cancel,      // cut that work short
  conclude,    // prepare the attempt, or commit it in one phase: on_success, on_failure, on_lost_reply
  discard,     // roll the attempt back: on_failure
  inquire,     // ask the marker whether the step has committed: on_success, on_absent, on_retry_failure
  verify,      // ask xa_recover whether the step is still prepared: on_verified
  commit,      // on_finished, on_retry_failure
  roll_back,   // likewise
  compensate,  // likewise
  expire,      // end the wait for a signal, unless one is in the log by now: on_signal, then on_expired
  consult,     // tell the user that an attempt has failed: on_consulted
  ask,         // ask the user whether to keep partial results: on_answer
};

struct Action {
  Task task;
  Node step = 0;

  bool operator==(const Action&) const = default;
};

// Except for `cancel`, no action may be taken before the changes that come with it, and all earlier ones, are
// durable. Recovery therefore finds the cause of whatever it finds in a database.
struct Agenda {
  std::vector<Action> actions;
  Nodes changed_steps;
  bool decision_changed = false;
  std::optional<base::Moment> alarm;  // when to call advance() if nothing else happens
};

// What a service or a database has said about a further try.
struct Advice {
  bool is_final = false;  // the same request would get the same answer
  base::Duration least_pause{};
  bool is_deadlock = false;  // among the rows of a for_each
};

// When a change can be made. One that leaves the constraints as they are needs no undecided plan.
enum class Timing { before_decision, any_time };

class Scheduler {
 public:
  struct Options {
    bool consults = false;
    bool asks = false;
    base::Duration patience{};  // with failed retries, before they need attention
  };

  Scheduler(std::shared_ptr<const Program> program, PlanState state, Options options);

  const std::shared_ptr<const Program>& program() const { return program_; }
  const PlanState& state() const { return state_; }

  // The time of the events that follow.
  void set_time(base::Moment now) { now_ = now; }
  // To be called first, and after any events.
  Agenda advance();

  void on_worked(Node step, Parameters results);
  // A step that only read is not held.
  void on_success(Node step, std::optional<PreparedBranch> branch, std::optional<Parameters> results = {});
  // The results are those of the rows that a step outside any database is known to have carried out.
  void on_failure(Node step, std::string reason, bool left_trace = false, Advice advice = {},
                  Parameters results = {});
  // Before on_failure().
  void on_rows_sent(Node step, std::uint32_t rows) {
    change(step).rows_sent = std::max(state_.steps[step].rows_sent, rows);
  }
  void on_lost_reply(Node step, std::string reason);
  void on_absent(Node step);
  void on_verified(Node step, bool is_prepared);
  void on_finished(Node step);
  // Without a reason, the step has committed and its database has yet to prove it.
  void on_retry_failure(Node step, std::string reason, Advice advice = {});
  // At any time, for one that judge() lets pass.
  void on_signal(Signal signal);
  void on_expired(Node step) { answered(step); }
  void on_consulted(Node step);
  void on_answer(bool commit);
  void on_heuristic(std::string description);

  // Both throw Error if it is too late. Steps keep their numbers, and new ones come last.
  void amend(std::shared_ptr<const Program> program, Timing timing = Timing::before_decision);
  void abort(std::string reason);
  // For a plan from the log, which may turn out to have committed before the restart.
  void abort_if_undecided(std::string reason) { pending_abort_ = std::move(reason); }
  // Ends the pauses before further tries.
  void hurry();

  // Every step is committed or undone.
  bool is_over() const { return is_decided() && unfinished_ == 0; }
  // The same, as far as the data goes: a database may have yet to prove a commit.
  bool is_finished() const;
  // It is decided, and all that is left waits for a step that has outlasted the patience.
  bool is_stuck() const;
  bool is_stuck(Node step) const;
  // Other than to test a `when` that has time left.
  bool has_work_before(base::Moment limit) const;
  // Every step has committed with its marker, so recovery would come to the same decision without the log.
  bool is_decision_implied() const;
  bool will_retry(Node step) const;
  // While the user is asked: the steps that a commit would keep.
  const std::vector<bool>& partial_results() const { return partial_results_; }

 private:
  // What does not outlive the process.
  struct Activity {
    std::optional<Task> task;  // under way
    bool has_worked = false;   // its attempt is open, and waits to be concluded
    bool cancelled = false;
    bool needs_consulting = false;
    bool needs_verifying = false;
    bool reply_lost = false;
    std::uint8_t deadlocks = 0;  // that have not been counted as failures
    bool is_refused = false;     // finally, so its retries are of no use
    bool unfinished = false;     // as it is counted
    Nodes blocked;               // the steps whose turn to be finished may come after its own
  };

  // scheduler.cpp: events, and the plan as a whole
  bool is_decided() const { return state_.decision.outcome != PlanOutcome::undecided; }
  void require_undecided() const;
  void restore_marking();
  Progress& change(Node step);
  Progress& answered(Node step);
  void start(Task task, Node step);
  void wake_at(base::Moment when, Node step);
  void count_failure(Node step, std::string reason, Advice advice = {});
  void follow_marking();
  bool weigh();
  void run_out_of_time();
  void decide(PlanOutcome outcome, std::string reason, const std::vector<bool>& kept);
  std::string explain_doom() const;

  // steps.cpp: each step's way
  void review(Node step);
  void review_group(Node group);
  void review_attempt(Node step);
  void review_idle(Node step);
  void review_wait(Node step);
  bool is_admitted(Node step);
  void begin_attempt(Node step);
  void finish(Node step);
  void start_compensations();
  bool has_timed_out(Node step);
  bool is_wanted(Node step) const;
  bool is_unfinished(Node step) const;
  bool is_exhausted(Node step) const;
  void recount(Node step);

  std::shared_ptr<const Program> program_;
  PlanState state_;
  const Options options_;
  std::optional<Marking> marking_;
  std::vector<Activity> activities_;
  base::Moment now_{};

  Agenda agenda_;
  Nodes to_review_;
  std::set<std::pair<base::Moment, Node>> alarms_;
  std::size_t unfinished_ = 0;
  std::size_t under_way_ = 0;
  std::set<Node> troubled_;   // with failed retries
  std::set<Node> releasing_;  // held, and at their first try to be committed or rolled back
  std::set<Node> unheard_;    // about to tell something that the decision should go by
  std::set<Node> to_compensate_;
  UndoOrder undo_order_;

  bool may_have_committed_ = false;  // by an implied decision, before a restart
  bool timed_out_ = false;
  std::string pending_abort_;
  bool asking_ = false;
  std::vector<bool> partial_results_;
};

}  // namespace flextx::tm::flex
