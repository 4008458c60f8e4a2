#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "tm/runtime/nesting.hpp"

namespace flextx::tm {

std::string describe_timeout(const std::string& label, base::Duration timeout);

// A global transaction, from its beginning to the end of phase two. For one thread at a time.
class Transaction {
 public:
  enum class Return { when_completed, when_logged };

  struct Result {
    Outcome outcome;
    std::string reason;         // empty if the outcome is the one asked for
    bool is_heuristic = false;  // and recorded in the log
    Decision decision = Decision::unknown;
    xa::DatabaseError cause;    // of the reason
    bool has_lost_key = false;  // to another attempt, or to Keys::has_committed()
  };

  struct Options {
    Isolation isolation = Isolation::database_default;
    std::map<std::string, Isolation, std::less<>> isolation_of;  // by resource, instead of that
    bool is_read_only = false;
    bool may_guard_commit = false;  // as a resource or an adopted connection asks
    std::string label;
    std::vector<KeyState> keys;
    bool is_combined = false;            // see xa::BranchOptions
    base::Duration statement_timeout{};  // likewise
    Trace::Hook on_trace;                // empty for none
  };

  enum class Stage {
    working,
    closing,  // the observers are being told that it is about to commit
    ending,
    prepared,  // as a subordinate
    ended,
  };

  // Well within what the clock can add.
  static constexpr std::chrono::hours longest_timeout{24 * 365 * 100};

  // A zero timeout is none.
  Transaction(Coordinator& coordinator, base::Duration timeout, Options options);
  Transaction(Coordinator& coordinator, base::Duration timeout)
      : Transaction(coordinator, timeout, Options()) {}
  // Rolls back unless the transaction has ended.
  ~Transaction();
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;

  bool is_serializable() const { return options_.isolation == Isolation::serializable; }
  bool is_snapshot() const { return options_.isolation == Isolation::snapshot; }
  bool is_read_only() const { return options_.is_read_only; }

  Coordinator& coordinator() const { return coordinator_; }
  const TransactionId& id() const { return id_; }
  // Empty if it has no timeout.
  std::optional<base::Duration> time_left() const;
  // By its timeout, a deadlock or the application, which severs its connections.
  bool is_cancelled() const { return is_cancelled_; }
  bool has_timed_out() const { return is_cancelled_ && cancellation_ == Cancellation::timeout; }
  // Whether it has lost to another transaction, so that it may well succeed if it is tried again.
  bool has_met_conflict() const {
    return has_met_conflict_ || (is_cancelled_ && cancellation_ == Cancellation::deadlock);
  }
  void note_failure(xa::Code code) { has_met_conflict_ |= xa::is_conflict(code); }
  Stage stage() const { return stage_; }
  // Why the innermost level cannot commit; empty if it may.
  std::string rollback_reason() const { return rollback_reason(nesting_.depth()); }
  std::string rollback_reason(std::size_t depth) const;
  void set_rollback_only(std::string reason) {
    nesting_.set_rollback_only(nesting_.depth(), std::move(reason));
  }
  // Open DECdtm's state check: whether the level at that depth may be asked to commit yet.
  base::Refusal unfinished_business(std::size_t depth) const;

  // Opens the connections where the timeout cannot sever them; enlist() does it too. Throws xa::Failure.
  void connect(std::span<const std::shared_ptr<RmConnection>> connections) const;
  // Starts a branch on each connection at once. Throws xa::Failure if one fails; the others stay enlisted.
  void enlist(std::span<const std::shared_ptr<RmConnection>> connections);

  // Of a snapshot that has been opened: whatever came later would see another moment.
  void enlist_no_more() { is_closed_to_resources_ = true; }

  // Null unless it is enlisted.
  RmConnection* connection_to(std::string_view resource) const;
  // For it to enlist. Throws xa::Failure.
  std::shared_ptr<RmConnection> borrow(Resource& resource);
  std::span<const std::shared_ptr<RmConnection>> connections() const { return connections_; }
  // Returns the name of its branch. Throws std::runtime_error.
  std::string enlist(
      std::size_t depth, const std::string& kind,
      const std::function<std::shared_ptr<CustomParticipant>(const std::string& name)>& make_participant);

  Nesting& nesting() { return nesting_; }
  // Throws xa::Failure.
  void begin_child();
  // Its commit is provisional. One that cannot commit is rolled back.
  Result end_child(Decision decision);

  // On an enlisted connection to a built-in resource. With a handler, the rows go there and not into the
  // result.
  // Throws xa::Failure, Error for a list in the wrong place, and what the handler throws.
  flextx::Result execute(RmConnection& connection, std::string_view sql, const Parameters& parameters,
                         const RowHandler* on_row = nullptr);
  // The same for statements that are known up front, and whose lists have been expanded.
  void run(RmConnection& connection, xa::Flight& flight);
  // The same for the last of its work, which commit() must follow. If it saves a round trip, the statements
  // leave with their branch's prepare. `conclude` is then called within commit(), and else at once, with a
  // function that returns or throws as run() would. It objects to the commit by set_rollback_only().
  void run_last(RmConnection& connection, xa::Flight& flight,
                std::function<void(const std::function<void()>& await)> conclude);

  // For a write that has to be durable before the transaction commits, or votes as a subordinate. It is made
  // while the branches prepare, if any does. It must not throw, and objects by set_rollback_only().
  void before_decision(std::function<void()> write) { prior_writes_.push_back(std::move(write)); }

  Result commit(Return when = Return::when_completed);
  Result rollback();
  // For a step of a plan: phase one alone. If that leaves a prepare token, the branch is prepared and is the
  // caller's to finish, and this incarnation's recovery keeps away until Coordinator::let_go().
  Result prepare(std::optional<std::string>& prepare_token);

  // Makes it a part of another's transaction. `lineage` stands for the services that lead here.
  void subordinate(Superior superior, std::vector<std::uint64_t> lineage);
  const std::optional<Superior>& superior() const { return superior_; }
  const std::vector<std::uint64_t>& lineage() const { return lineage_; }
  // A subordinate's phase one. Either it has ended, with a commit if it had only read, or it is prepared:
  // then nothing but conclude() ends it, and that on any thread. If it is destroyed first, it is left to
  // recovery.
  Result prepare_as_subordinate();
  Result conclude(Decision decision);

  // Any thread may call expire(), which times it out now, or cancel(), but not while another ends the
  // transaction.
  void expire() { cancel(Cancellation::timeout); }
  void cancel() { cancel(Cancellation::request); }

 private:
  enum class Cancellation { timeout, deadlock, request };

  void set_branch_options(RmConnection& connection) const;
  void await_turn(std::string_view resource);
  void watch_for_deadlocks(const Resource* awaited_pool = nullptr);
  void require_room_in_log();
  void write_keys();
  void admit(RmConnection& connection);
  void give_helpers();
  bool make_prior_writes();
  void begin_phase(const char* name);
  void note_conflicts();

  void start(RmConnection& connection, bool already_sent);
  void add(const std::shared_ptr<RmConnection>& connection);
  bool cancel(Cancellation why, const std::string& cycle = "");
  void interrupt(RmConnection& connection);
  void close();
  void stop_work();
  bool await_last_work();
  void stop_watching();
  void pin();

  base::Refusal reason_not_to_vote(bool prepares);
  Voting vote(Voting::Scope scope, std::string& reason);
  Decision decide(std::string& reason);
  WriteResult force(const CommitRecord& record);
  Durability settle(std::string& reason);
  Result finish(Decision decision, std::string reason);

  Coordinator& coordinator_;
  const TransactionId id_;
  const base::Instant beginning_;
  const base::Duration timeout_;
  const Options options_;
  std::optional<Trace> trace_;
  BranchSet branch_set_;
  LogicalBranches logical_;
  Nesting nesting_;
  std::optional<Superior> superior_;
  std::vector<std::uint64_t> lineage_;
  std::optional<CommitRecord> unsettled_;
  Stage stage_ = Stage::working;
  bool is_pinned_ = false;
  bool is_watched_ = false;
  bool has_met_conflict_ = false;
  bool has_lost_key_ = false;
  bool is_closed_to_resources_ = false;
  std::vector<Helpers::Lease> helpers_;
  std::vector<std::function<void()>> prior_writes_;
  std::optional<xa::DatabaseError> objection_;  // to its commit, by a branch

  const RmConnection* still_working_ = nullptr;
  std::function<void()> conclude_work_;  // there

  std::optional<Background::Timer> timer_;
  Cancellation cancellation_ = Cancellation::timeout;  // set before is_cancelled_
  std::string cycle_;                                  // likewise, for a deadlock
  std::atomic<bool> is_cancelled_ = false;
  std::mutex connections_mutex_;  // against the timer and the deadlock watch
  std::vector<std::shared_ptr<RmConnection>> connections_;
};

}  // namespace flextx::tm
