#include "tm/plans/attempt.hpp"

#include <algorithm>

#include "tm/plans/codec.hpp"
#include "tm/runtime/branch_set.hpp"

namespace flextx::tm {
namespace {

using State = Branch::State;

// Enough for a commit from another connection to be followed by the question whether it was made.
constexpr base::Duration time_to_confirm(5);

// Plans share their connections' scans, or n plans would each read a list of n branches.
bool is_listed(Coordinator& coordinator, RmConnection& connection, const HeldBranch& held) {
  return connection.lists(held.branch.transaction, held.in_doubt_since.value(), coordinator.clock);
}

State state_after_scan(bool is_listed, Decision decision) {
  // A branch that is gone, of a resource that cannot say how, is taken to have followed the decision.
  if (decision == Decision::commit) return is_listed ? State::maybe_prepared : State::needs_fate;
  // The scan may be old. A branch that has gone since then has vanished too, and its fate is asked for.
  return is_listed ? State::prepared : State::vanished;
}

Release conclude(Coordinator& coordinator, const BranchSet::Report& report, Decision decision) {
  const auto& [one, branch] = report;
  if (branch.state == State::finished) {
    coordinator.let_go(one.transaction);
    return {.finished = true, .heuristic = report.heuristic(decision).value_or("")};
  }
  if (branch.state == State::unconfirmed) return {};
  one.let_go();
  return {.retry_failure = one.error.empty() ? one.name + ": it has yet to confirm" : one.error};
}

}  // namespace

std::string step_key(const TransactionId& plan, const std::string& step) {
  return to_text(plan) + "." + step;
}

std::string compensation_key(const TransactionId& plan, const std::string& step) {
  return step_key(plan, step) + ".undo";
}

Attempt::Attempt(Coordinator& coordinator, const CodeBook& code, const std::string& resource, std::string key,
                 base::Duration timeout)
    : coordinator_(coordinator),
      code_(code),
      resource_(coordinator.find(resource)),
      key_(std::move(key)),
      timeout_(timeout) {}

void Attempt::begin(bool uses_marker, const flex::StepBody* foreseen) {
  if (resource_ != nullptr && !cancelled_) {
    connection_ = resource_->borrow(Resource::Pool::application);
    if (uses_marker) coordinator_.resources.require_markers(*connection_);
    transaction_.emplace(coordinator_, timeout_).connect({&connection_, 1});
    if (foreseen != nullptr && !foreseen->code) {
      std::vector<std::string_view> texts(foreseen->statements.size());
      std::ranges::transform(foreseen->statements, texts.begin(), &flex::Statement::sql);
      database().foresee(texts);
    }
    try {
      transaction_->enlist({&connection_, 1});
    } catch (const std::exception&) {
      // What has been foreseen must not hold for the connection's next borrower.
      if (foreseen != nullptr) connection_->hang_up();
      throw;
    }
  }
  const std::lock_guard lock(mutex_);
  if (cancelled_) throw Error("it was cancelled");
  is_open_ = true;
}

void Attempt::begin_for(const flex::StepBody& work) {
  begin(true, &work);
  if (resource_ != nullptr)
    database().markers().expect(coordinator_.marker_key(key_), codec::encode(Parameters()));
}

void Attempt::set_isolation(const flex::StepBody& work, const Scope& scope) {
  for (const flex::Statement& statement : work.statements) {
    if (sql::sets_isolation(statement.sql)) database().execute(statement.sql, scope.values);
  }
}

void Attempt::cancel() {
  const std::lock_guard lock(mutex_);
  cancelled_ = true;
  if (is_open_ && transaction_) transaction_->expire();
}

// Returns whether there is a transaction to end.
bool Attempt::close() {
  const std::lock_guard lock(mutex_);
  is_open_ = false;
  return transaction_.has_value();
}

xa::SqlDatabase& Attempt::database() const { return connection_->database(); }

Parameters Attempt::run(const flex::StepBody& work, const Scope& scope) try {
  const auto set_rollback_only = [this](const std::string& reason) {
    transaction_->set_rollback_only(reason);
  };
  Parameters results =
      work.code ? code_.at(*work.code)({scope, key_, connection_.get(), cancelled_, set_rollback_only})
                : run_statements(work.statements, scope.values);
  if (!results.empty() && codec::encode(results).size() > largest_results)
    throw MayHaveHappened("its results exceed 1 MiB; return less");
  if (const std::string rollback_reason = transaction_ ? transaction_->rollback_reason() : "";
      !rollback_reason.empty())
    throw Error(rollback_reason);
  return results;
} catch (const std::exception& error) {
  // The marker may have gone with the statement that failed.
  if (resource_ != nullptr && xa::code_of(error) == xa::Code::rm_error) resource_->has_markers = false;
  if (transaction_ && transaction_->has_timed_out() && !cancelled_)
    throw Error(transaction_->rollback_reason());
  throw;
} catch (...) {
  throw Error("its code threw something that is not a std::exception");
}

// The results are the first row of each statement that returns any, by the names of the columns.
Parameters Attempt::run_statements(const std::vector<flex::Statement>& statements, const Parameters& scope) {
  Parameters results;
  for (std::size_t i = 0; i < statements.size(); ++i) {
    const auto& [sql, expected] = statements[i];
    Result result = database().execute(sql, scope);
    if (expected && result.row_count != *expected) {
      throw Error((statements.size() > 1 ? "statement " + std::to_string(i + 1) + ": " : "") + "expected " +
                  std::to_string(*expected) + (*expected == 1 ? " row" : " rows") + ", got " +
                  std::to_string(result.row_count));
    }
    for (std::size_t column = 0; column < result.columns.size(); ++column)
      results[result.columns[column]] =
          result.rows.empty() ? Value() : std::move(result.rows.front()[column]);
    // A name that an earlier result set has used keeps that value.
    for (Result& later : result.more) {
      for (std::size_t column = 0; column < later.columns.size(); ++column)
        results.try_emplace(later.columns[column],
                            later.rows.empty() ? Value() : std::move(later.rows.front()[column]));
    }
  }
  return results;
}

bool Attempt::mark(const Parameters& results) try {
  return resource_ == nullptr ||
         database().markers().add(coordinator_.marker_key(key_), codec::encode(results));
} catch (const xa::Failure&) {
  resource_->has_markers = false;
  throw;
}

void Attempt::require_ownership(Journal& journal) {
  connection_->holds_log() ? journal.require_ownership_at_commit(database().log_tables())
                           : journal.require_ownership();
}

Parameters Attempt::confirm() {
  return codec::decode_values(database().markers().confirm(coordinator_.marker_key(key_)));
}

Attempt::Ending Attempt::commit() {
  return {close() ? transaction_->commit() : Transaction::Result{Outcome::committed}};
}

Attempt::Ending Attempt::roll_back() {
  return {close() ? transaction_->rollback() : Transaction::Result{Outcome::rolled_back}};
}

Attempt::Ending Attempt::prepare() {
  close();
  std::optional<std::string> prepare_token;
  Ending ending{transaction_->prepare(prepare_token)};
  if (prepare_token) {
    ending.held = {connection_->name(),
                   {transaction_->id(), std::move(*prepare_token)},
                   std::nullopt,
                   connection_->affinity() == xa::Affinity::none ? nullptr : connection_};
  }
  return ending;
}

std::vector<Release> release(Coordinator& coordinator, std::span<const HeldBranch> branches,
                             Decision decision) {
  std::vector<Release> results(branches.size());
  std::vector<Release*> tried;
  BranchSet branch_set(coordinator);
  for (std::size_t i = 0; i < branches.size(); ++i) {
    const auto& [resource, branch, in_doubt_since, own_connection, is_unconfirmed] = branches[i];
    try {
      const std::shared_ptr<RmConnection> connection =
          own_connection ? own_connection : coordinator.connection_to(resource);
      // The proof may need all other branches to be gone, so many plans would ask for it many times.
      if (is_unconfirmed &&
          connection->would_rescan_too_soon(in_doubt_since.value(), coordinator.clock.now()))
        continue;
      const State state = in_doubt_since
                              ? state_after_scan(is_listed(coordinator, *connection, branches[i]), decision)
                              : State::prepared;
      branch_set.add(branch.transaction, {resource, connection}, {state}, branch.prepare_token);
      tried.push_back(&results[i]);
    } catch (const std::exception& error) {
      results[i].retry_failure = error.what();
    }
  }
  branch_set.deliver(decision, time_to_confirm);
  // However long the commit has taken, the question is cheaper now than in a retry, which begins with a scan.
  if (std::ranges::any_of(branch_set.report(), &BranchSet::Report::is_acknowledged))
    branch_set.deliver(decision, base::Duration::zero());
  for (std::size_t i = 0; const BranchSet::Report& report : branch_set.report())
    *tried[i++] = conclude(coordinator, report, decision);
  return results;
}

bool may_be_prepared(Coordinator& coordinator, const HeldBranch& held) try {
  return is_listed(coordinator, *coordinator.connection_to(held.resource), held);
} catch (const std::exception&) {
  return true;  // its vote stands
}

}  // namespace flextx::tm
