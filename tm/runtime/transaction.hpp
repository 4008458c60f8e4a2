#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "tm/runtime/coordinator.hpp"
#include "tm/runtime/executor.hpp"
#include "tm/runtime/logical_branches.hpp"

namespace flextx::tm {

// A global transaction, from its beginning to the end of phase two. For one thread at a time.
class Transaction {
 public:
  enum class Return { when_completed, when_logged };

  struct Result {
    Outcome outcome;
    std::string reason;         // empty if the outcome is the one asked for
    bool is_heuristic = false;  // and recorded in the log
  };

  // Well within what the clock can add.
  static constexpr std::chrono::hours longest_timeout{24 * 365 * 100};

  // A zero timeout is none.
  Transaction(Coordinator& coordinator, base::Duration timeout);
  // Rolls back unless the transaction has ended.
  ~Transaction();
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;

  const TransactionId& id() const { return id_; }
  bool has_timed_out() const { return timed_out_; }
  // Why the transaction cannot commit; empty if it may.
  std::string veto() const;
  void set_rollback_only(std::string reason);

  // Starts a branch on each link, all at once. Throws xa::Failure if some fail; the others stay enlisted.
  void enlist(std::span<const std::shared_ptr<Link>> links);

  // On an enlisted link to a built-in resource. Throws xa::Failure.
  flextx::Result execute(Link& link, std::string_view sql, const Parameters& parameters);

  Result commit(Return when = Return::when_completed);
  Result rollback();
  // For a step of a plan: phase one alone. If that leaves a receipt, the branch is prepared and is the
  // caller's to finish, and this run's recovery keeps away until Coordinator::let_go().
  Result prepare(std::optional<std::string>& receipt);

  // Times out now. Any thread may call it, but not while another ends the transaction.
  void expire();

 private:
  void start(Link& link, bool already_sent);
  void add(const std::shared_ptr<Link>& link);
  void interrupt(Link& link);
  void stop_work();

  void choose_ways();
  std::string clear_to_vote(bool votes);
  Voting vote(Voting::Scope scope, std::string& reason);
  Verdict decide(std::string& reason);
  Durability settle(std::string& reason);
  Result finish(Verdict verdict, std::string reason);

  Coordinator& coordinator_;
  const TransactionId id_;
  const base::Duration timeout_;
  Executor executor_;
  LogicalBranches logical_;
  std::optional<Decision> unsettled_;
  std::string rollback_reason_;
  bool ended_ = false;
  bool attended_ = false;

  std::optional<Background::Timer> timer_;
  std::atomic<bool> timed_out_ = false;
  std::mutex links_mutex_;  // against the timer
  std::vector<std::shared_ptr<Link>> links_;
};

}  // namespace flextx::tm
