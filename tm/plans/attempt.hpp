// One transaction of a step: its work, its compensation, or the question whether either has committed.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "tm/flex/progress.hpp"
#include "tm/plans/code.hpp"
#include "tm/plans/held_branch.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::tm {

// The key of a step's marker, which is also the idempotency key of its code.
std::string step_key(const TransactionId& plan, const std::string& step);
std::string compensation_key(const TransactionId& plan, const std::string& step);
// Of the marker that the transaction which submits a plan adds.
std::string submission_key(const TransactionId& plan);

// For one thread at a time, except for cancel(). Methods throw std::exception unless they say otherwise.
class Attempt {
 public:
  static constexpr std::size_t largest_results = std::size_t{1024} * 1024;

  struct Ending {
    Transaction::Result result;
    std::optional<HeldBranch> held;
  };

  // Does no I/O. Without a resource there is no transaction and no marker.
  Attempt(Coordinator& coordinator, const PlanSettings& settings, const std::string& resource,
          std::string key, base::Duration timeout);

  void begin(bool uses_marker) { begin(uses_marker, nullptr); }
  // Instead of that, if run() of this work, mark() and commit() are to follow.
  void begin_for(const flex::StepBody& work);
  // If mark() is to come before run() of this work, this comes before both.
  void set_isolation(const flex::StepBody& work, const Scope& scope);
  Yield run(const flex::StepBody& work, const Scope& scope);
  // Instead of begin() and run(), for a step that is to prepare. If it has only read, prepare() lets it go.
  Yield run_query(const flex::StepBody& work, const Scope& scope);
  // It takes the rows of a for_each from the last to the first. False if a DELETE has found nothing.
  bool compensate(const flex::StepBody& work, const Scope& scope);
  // Sends a step's requests again, to learn the replies that were lost. It returns a row for each that the
  // service has carried out, which are those before the first that it rejects.
  flex::Rows repeat(const flex::StepBody& work, const Scope& scope);
  // False if a transaction with this marker has committed; it waits for one that is under way. As the marker
  // is acknowledged before a commit is sent, true means that no earlier attempt can ever commit.
  bool mark(const Parameters& results);
  // After mark() has said yes, and before commit(): see Journal::require_ownership().
  void require_ownership(Journal& journal);
  // After mark() has said no: the results of the attempt that committed. commit() makes sure that they last.
  Parameters confirm();

  // The three ways to end it never throw.
  Ending commit();
  Ending prepare();
  Ending roll_back();

  // Stops the statement that is running, and any later one. Code has to notice by itself.
  void cancel();
  // How many rows of a for_each run() may have had carried out.
  std::uint32_t rows_sent() const { return rows_sent_; }
  bool is_cancelled() const { return cancelled_; }

 private:
  void begin(bool uses_marker, const flex::StepBody* foreseen);
  template <class Work>
  auto in_transaction(Work work);
  Yield run_rows(const flex::StepBody& work, const Scope& scope);
  Yield run_once(const flex::StepBody& work, const Scope& scope, const std::string& key);
  Yield run_statements(const std::vector<flex::Statement>& statements, const Scope& scope);
  xa::SqlDatabase& database() const;
  bool close();

  Coordinator& coordinator_;
  const PlanSettings& settings_;
  Resource* const resource_;
  const std::string key_;
  const base::Duration timeout_;
  std::shared_ptr<RmConnection> connection_;
  std::optional<Transaction> transaction_;
  std::uint32_t rows_sent_ = 0;
  bool is_read_only_ = false;

  std::mutex mutex_;  // against cancel()
  bool is_open_ = false;
  std::atomic<bool> cancelled_ = false;
};

}  // namespace flextx::tm
