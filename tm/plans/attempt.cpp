#include "tm/plans/attempt.hpp"

#include <algorithm>

#include "sql/lists.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/http_step.hpp"

namespace flextx::tm {
namespace {

constexpr std::string_view undo_suffix = ".undo";
// Before they are packed, each row has the names of its columns.
constexpr std::size_t most_bytes_in_rows = 16 * Attempt::largest_results;

// The scope and the idempotency key of one row of a for_each after another.
class RowCursor {
 public:
  RowCursor(const Scope& whole, std::string key)
      : rows_(whole.rows),
        rows_sent_(whole.rows_sent),
        key_(std::move(key)),
        scope_{whole.values, whole.find_result, std::nullopt, whole.columns, whole.may_have_happened} {
    if (rows_) scope_.columns.erase(flex::rows_result);
  }

  // Without a for_each there is one.
  std::size_t size() const { return rows_ ? rows_->size() : 1; }
  const Scope& scope(std::size_t row) {
    if (!rows_) return scope_;
    scope_.may_have_happened = row < rows_sent_;
    for (const auto& [name, value] : rows_->at(row)) scope_.values[name] = value;
    return scope_;
  }
  // A compensation's key is always that of its work, and ".undo".
  std::string key(std::size_t row) const {
    std::string key = key_;
    return rows_ ? key.insert(key.size() - (is_undo_ ? undo_suffix.size() : 0), "." + std::to_string(row + 1))
                 : key;
  }
  void undo() { is_undo_ = true; }
  // Within a handler: throws its exception again, with the row's number. `is_partial` if earlier rows stay.
  [[noreturn]] void rethrow(std::size_t row, bool is_partial) const {
    if (!rows_) throw;
    const std::string place = "row " + std::to_string(row + 1) + ": ";
    try {
      throw;
    } catch (const RequestFailed& error) {
      throw error.with_prefix(place, is_partial);
    } catch (const xa::Failure& failure) {
      throw xa::Failure(failure.code(), place + failure.what(), failure.cause());
    } catch (const MayHaveHappened& error) {
      throw MayHaveHappened(place + error.what());
    } catch (const std::exception& error) {
      is_partial ? throw MayHaveHappened(place + error.what()) : throw Error(place + error.what());
    }
  }

 private:
  const std::optional<flex::Rows>& rows_;
  const std::size_t rows_sent_;
  const std::string key_;
  Scope scope_;
  bool is_undo_ = false;
};

// A name that an earlier statement has used gets the new value. One that an earlier result set of the same
// statement has used keeps its value.
void take_results(Result& result, const Scope& scope, Yield& yield) {
  if (scope.columns.contains(flex::rows_result) && !result.columns.empty()) {
    yield.rows.assign(result.rows.size(), {});
    for (std::size_t row = 0; row < result.rows.size(); ++row) {
      for (std::size_t column = 0; column < result.columns.size(); ++column)
        yield.rows[row][result.columns[column]] = result.rows[row][column];
    }
  }
  const auto take = [&](Result& set, bool replaces) {
    for (std::size_t column = 0; column < set.columns.size(); ++column) {
      const std::string& name = set.columns[column];
      if (!replaces && yield.results.contains(name)) continue;
      yield.results[name] = set.rows.empty() ? Value() : std::move(set.rows.front()[column]);
      set.rows.size() > 1 ? void(yield.first_of_several.insert(name))
                          : void(yield.first_of_several.erase(name));
    }
  };
  take(result, true);
  for (Result& later : result.more) take(later, false);
}

// Otherwise a for_each would take the first of those rows for all of them.
void require_one_source_of_rows(const Yield& yield, const std::set<std::string>& columns) {
  if (!columns.contains(flex::rows_result)) return;
  const auto stray = std::ranges::find_if(columns, [&](const std::string& column) {
    return yield.first_of_several.contains(column) && (yield.rows.empty() || !yield.rows[0].contains(column));
  });
  if (stray != columns.end())
    throw Error("for_each goes through the rows of its last query, but '" + *stray +
                "' is from another that returned several rows; put that query last");
}

// The compensation then undoes exactly these rows, and has no need to repeat their requests.
void keep_rows(const flex::Rows& rows, RequestFailed& error) try {
  Parameters results{{flex::rows_result, flex::pack(rows)}};
  if (codec::encode(results).size() <= Attempt::largest_results) error.set_results(std::move(results));
} catch (const Error&) {  // Ignored: they are too many to keep.
}

}  // namespace

std::string step_key(const TransactionId& plan, const std::string& step) {
  return to_text(plan) + "." + step;
}

std::string compensation_key(const TransactionId& plan, const std::string& step) {
  return step_key(plan, step).append(undo_suffix);
}

// No step's name starts with a digit.
std::string submission_key(const TransactionId& plan) { return step_key(plan, "0"); }

Attempt::Attempt(Coordinator& coordinator, const PlanSettings& settings, const std::string& resource,
                 std::string key, base::Duration timeout)
    : coordinator_(coordinator),
      settings_(settings),
      resource_(coordinator.find(resource)),
      key_(std::move(key)),
      timeout_(timeout) {}

void Attempt::begin(bool uses_marker, const flex::StepBody* foreseen) {
  if (resource_ != nullptr && !cancelled_) {
    connection_ = resource_->borrow(Resource::Pool::application);
    if (uses_marker) coordinator_.resources.require_markers(*connection_);
    transaction_.emplace(coordinator_, timeout_, Transaction::Options{.is_read_only = is_read_only_})
        .connect({&connection_, 1});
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

template <class Work>
auto Attempt::in_transaction(Work work) try {
  auto done = work();
  if (const std::string rollback_reason = transaction_ ? transaction_->rollback_reason() : "";
      !rollback_reason.empty())
    throw Error(rollback_reason);
  return done;
} catch (const std::exception& error) {
  // The marker may have gone with the statement that failed.
  if (resource_ != nullptr && xa::code_of(error) == xa::Code::rm_error) resource_->has_markers = false;
  if (transaction_ && transaction_->has_timed_out() && !cancelled_)
    throw Error(transaction_->rollback_reason());
  throw;
}

Yield Attempt::run(const flex::StepBody& work, const Scope& scope) {
  return in_transaction([&] { return scope.rows ? run_rows(work, scope) : run_once(work, scope, key_); });
}

Yield Attempt::run_query(const flex::StepBody& work, const Scope& scope) {
  constexpr std::string_view write_in_read_only_transaction = "25006";
  is_read_only_ = true;
  try {
    begin(false);
    return run(work, scope);
  } catch (const xa::Failure& failure) {
    if (failure.cause().sqlstate != write_in_read_only_transaction) throw;
  }
  roll_back();
  transaction_.reset();
  connection_.reset();
  is_read_only_ = false;
  begin(false);
  return run(work, scope);
}

Yield Attempt::run_rows(const flex::StepBody& work, const Scope& scope) {
  RowCursor cursor(scope, key_);
  flex::Rows rows;
  std::set<std::string> cut_short;
  std::size_t size = 0;
  for (std::size_t row = 0; row < cursor.size(); ++row) {
    try {
      if (cancelled_) throw Error("it was cancelled");
      const Scope& own = cursor.scope(row);
      ++rows_sent_;
      Yield one = run_once(work, own, cursor.key(row));
      one.require(own.columns);
      if (row > 0 && !scope.columns.contains(flex::rows_result)) one.results.clear();
      size += one.results.empty() || row == 0 ? 0 : codec::encode(one.results).size();
      if (size > most_bytes_in_rows) throw MayHaveHappened("its results exceed 1 MiB; return less");
      rows.push_back(std::move(one.results));
      cut_short.merge(one.first_of_several);
    } catch (RequestFailed& error) {
      if (!error.may_have_happened()) --rows_sent_;
      if (row > 0 && !error.may_have_happened() && row >= scope.rows_sent) keep_rows(rows, error);
      cursor.rethrow(row, row > 0);
    } catch (const std::exception&) {
      cursor.rethrow(row, resource_ == nullptr && row > 0);
    }
  }
  Yield whole = Yield::of(std::move(rows), scope.columns);
  whole.cut_short = std::move(cut_short);
  return whole;
}

bool Attempt::compensate(const flex::StepBody& work, const Scope& scope) {
  return in_transaction([&] {
    RowCursor cursor(scope, key_);
    cursor.undo();
    bool has_found_all = true;
    for (std::size_t row = cursor.size(); row-- > 0;) {
      try {
        if (!work.request) {
          run_once(work, cursor.scope(row), cursor.key(row));
          continue;
        }
        Endpoint& endpoint = *settings_.endpoints.at(work.request->endpoint);
        has_found_all &=
            send_compensation({endpoint, *work.request, cursor.scope(row), cursor.key(row), cancelled_});
      } catch (const std::exception&) {
        cursor.rethrow(row, false);
      }
    }
    return has_found_all;
  });
}

flex::Rows Attempt::repeat(const flex::StepBody& work, const Scope& scope) {
  RowCursor cursor(scope, key_.substr(0, key_.size() - undo_suffix.size()));
  flex::Rows rows;
  try {
    Endpoint& endpoint = *settings_.endpoints.at(work.request->endpoint);
    const std::size_t count = scope.rows ? std::min(cursor.size(), scope.rows_sent) : 1;
    for (std::size_t row = 0; row < count; ++row)
      rows.push_back(
          send_step_again({endpoint, *work.request, cursor.scope(row), cursor.key(row), cancelled_}));
  } catch (const RequestFailed& error) {
    if (error.kind() != RequestFailed::Kind::rejected)
      throw error.with_prefix("it needs the step's reply, which is still missing: ", false);
  }
  return rows;
}

Yield Attempt::run_once(const flex::StepBody& work, const Scope& scope, const std::string& key) {
  if (work.request)
    return send_step(
        {*settings_.endpoints.at(work.request->endpoint), *work.request, scope, key, cancelled_});
  if (!work.code) return run_statements(work.statements, scope);
  const auto set_rollback_only = [this](const std::string& reason) {
    transaction_->set_rollback_only(reason);
  };
  try {
    return {settings_.code.at(*work.code)({scope, key, connection_.get(), cancelled_, set_rollback_only})};
  } catch (const std::exception&) {
    throw;
  } catch (...) {
    throw Error("its code threw something that is not a std::exception");
  }
}

// The results are the first row of each statement that returns any, by the names of the columns.
Yield Attempt::run_statements(const std::vector<flex::Statement>& statements, const Scope& scope) {
  Yield yield;
  for (std::size_t i = 0; i < statements.size(); ++i) {
    const auto& [text, expected] = statements[i];
    const std::optional<sql::Expansion> expanded = sql::expand(text, database().dialect(), scope.values);
    Result result = expanded ? database().execute(expanded->sql, expanded->parameters)
                             : database().execute(text, scope.values);
    if (expected && result.row_count != *expected) {
      throw Error((statements.size() > 1 ? "statement " + std::to_string(i + 1) + ": " : "") + "expected " +
                  std::to_string(*expected) + (*expected == 1 ? " row" : " rows") + ", got " +
                  std::to_string(result.row_count));
    }
    take_results(result, scope, yield);
  }
  require_one_source_of_rows(yield, scope.columns);
  return yield;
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
  if (is_read_only_) {
    roll_back();
    return {{Outcome::committed}};
  }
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

}  // namespace flextx::tm
