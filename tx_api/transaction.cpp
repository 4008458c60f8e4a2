#include "tx_api/transaction_state.hpp"

namespace flextx {

Transaction::Transaction(std::unique_ptr<State> state) : state_(std::move(state)) {}
Transaction::Transaction(Transaction&& other) noexcept = default;

Transaction& Transaction::operator=(Transaction&& other) noexcept {
  Transaction(std::move(other)).state_.swap(state_);
  return *this;
}

Transaction::~Transaction() {
  if (state_ && state_->inherited()) std::ignore = state_.release();
}

Transaction::State& Transaction::state() {
  if (!state_) throw Error("the transaction has ended; begin another");
  if (state_->inherited()) throw Error("the transaction belongs to the parent process; begin another");
  state_->require_own_thread();
  return *state_;
}

Result Transaction::execute(std::string_view resource, std::string_view sql, const Parameters& parameters) {
  return state().execute(resource, sql, parameters);
}

PGconn* Transaction::postgres(std::string_view resource) {
  return static_cast<PGconn*>(state().native(resource, flextx_postgres_switch));
}

MYSQL* Transaction::mysql(std::string_view resource) {
  return static_cast<MYSQL*>(state().native(resource, flextx_mysql_switch));
}

sqlite3* Transaction::sqlite(std::string_view resource) {
  return static_cast<sqlite3*>(state().native(resource, flextx_sqlite_switch));
}

void Transaction::enlist(std::string_view resource) { state().enlist(resource); }

void Transaction::commit() {
  const auto [outcome, reason, is_heuristic] = state().transaction().commit();
  state_.reset();
  if (outcome == tm::Outcome::rolled_back) throw RolledBack(reason);
  if (outcome != tm::Outcome::committed) throw OutcomeUnknown(reason);
}

void Transaction::rollback() {
  if (!state_) return;
  const auto [outcome, reason, is_heuristic] = state().transaction().rollback();
  state_.reset();
  if (outcome != tm::Outcome::rolled_back) throw OutcomeUnknown(reason);
}

}  // namespace flextx
