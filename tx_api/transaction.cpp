#include "tm/remote/dialogue.hpp"
#include "tx_api/ots/access.hpp"
#include "tx_api/transaction_state.hpp"

namespace flextx {

Transaction::Transaction(std::unique_ptr<State> state) : state_(std::move(state)) {}
Transaction::Transaction(Transaction&& other) noexcept = default;

Transaction& Transaction::operator=(Transaction&& other) noexcept {
  Transaction(std::move(other)).state_.swap(state_);
  return *this;
}

Transaction::~Transaction() {
  if (state_) state_->shared->abandon(*state_->level);
}

Transaction::State& Transaction::state() const {
  if (!state_) throw Error("the transaction has ended; begin another");
  return *state_;
}

Result Transaction::execute(std::string_view resource, std::string_view sql, const Parameters& parameters) {
  return state().shared->execute(*state().level, resource, sql, parameters);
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

void Transaction::enlist(std::string_view resource) { state().shared->enlist(*state().level, resource); }

Transaction Transaction::child() {
  state().shared->begin_child(*state().level);
  return Transaction(std::make_unique<State>(state().shared));
}

ots::Coordinator Transaction::coordinator() const { return api::Access::coordinator(state().level); }

std::string Transaction::call(std::string_view peer, Call kind) {
  return state().shared->call(*state().level, std::string(peer), kind == Call::last);
}

void Transaction::end_call(std::string_view peer, std::string_view reply) {
  const base::Refusal failure = state().shared->end_call(*state().level, std::string(peer), reply);
  if (!failure) return;
  tm::remote::Cause cause =
      tm::remote::Dialogue::cause_of_failure(*state().shared->lock_level(*state().level), std::string(peer));
  throw StatementError(*failure, cause.is_retryable, std::move(cause.sqlstate));
}

// Each way to end it works on a copy of the state, as a participant's callback may destroy this object.

std::string Transaction::reply() {
  const State own = state();
  return own.shared->reply(*own.level).first;
}

void Transaction::commit() {
  const State own = state();
  api::throw_unless_committed(own.shared->commit(*own.level, tm::Transaction::Return::when_completed));
}

void Transaction::rollback() {
  if (!state_) return;
  const State own = *state_;
  const ots::Status status = own.level->status;
  if (status == ots::Status::active || (status == ots::Status::in_doubt && !own.shared->is_over()))
    api::throw_unless_rolled_back(own.shared->rollback(*own.level));
}

}  // namespace flextx
