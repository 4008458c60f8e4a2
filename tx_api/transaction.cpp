#include "rm_adapters/adapters.hpp"
#include "tm/remote/dialogue.hpp"
#include "tx_api/ots/access.hpp"
#include "tx_api/plans/states.hpp"
#include "tx_api/transaction_state.hpp"

namespace flextx {

using api::Level;
using api::SharedTransaction;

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

std::string Transaction::id() const { return tm::to_text(state().level->id); }

bool Transaction::cancel() {
  return state_ && state_->level->status == ots::Status::active && state_->shared->cancel();
}

Result Transaction::execute(std::string_view resource, std::string_view sql, const Parameters& parameters) {
  const State& own = state();
  return api::with_id(own.level->id,
                      [&] { return own.shared->execute(*own.level, resource, sql, parameters); });
}

std::int64_t Transaction::stream(std::string_view resource, std::string_view sql,
                                 const Parameters& parameters, const RowHandler& on_row) {
  return state().apply([&](SharedTransaction& shared, const Level& level) {
    if (!on_row) throw Error("the handler of the rows is empty");
    return shared.execute(level, resource, sql, parameters, &on_row).row_count;
  });
}

detail::PGconn* Transaction::postgres(std::string_view resource) {
  return static_cast<detail::PGconn*>(state().native(resource, rm::postgres_name));
}

detail::MYSQL* Transaction::mysql(std::string_view resource) {
  return static_cast<detail::MYSQL*>(state().native(resource, rm::mysql_name));
}

sqlite3* Transaction::sqlite(std::string_view resource) {
  return static_cast<sqlite3*>(state().native(resource, rm::sqlite_name));
}

void Transaction::enlist(std::string_view resource) {
  state().apply([&](SharedTransaction& shared, const Level& level) { shared.enlist(level, resource); });
}

void Transaction::enlist(std::string_view resource, detail::PGconn* connection) {
  state().adopt(resource, rm::postgres_name, connection);
}

void Transaction::enlist(std::string_view resource, detail::MYSQL* connection) {
  state().adopt(resource, rm::mysql_name, connection);
}

void Transaction::enlist(std::string_view resource, sqlite3* connection) {
  state().adopt(resource, rm::sqlite_name, connection);
}

std::string Transaction::submit(const Plan& plan, Parameters parameters) {
  return state().apply([&](SharedTransaction& shared, const Level& level) {
    const SharedTransaction::Locked held = shared.lock_innermost(level);
    return plan.state_->or_refuse([&] {
      return tm::to_text(
          shared.engine().lock()->plans().submit_with(*held, plan.state_->program, std::move(parameters)));
    });
  });
}

Transaction Transaction::child() {
  state().apply([](SharedTransaction& shared, const Level& level) { shared.begin_child(level); });
  return Transaction(std::make_unique<State>(state().shared));
}

ots::Coordinator Transaction::coordinator() const { return api::Access::coordinator(state().level); }

std::string Transaction::call(std::string_view peer, Call kind) {
  return state().apply([&](SharedTransaction& shared, const Level& level) {
    return shared.call(level, std::string(peer), kind == Call::last);
  });
}

void Transaction::end_call(std::string_view peer, std::string_view reply) {
  state().apply([&](SharedTransaction& shared, const Level& level) {
    const base::Refusal failure = shared.end_call(level, std::string(peer), reply);
    if (!failure) return;
    tm::remote::Cause cause =
        tm::remote::Dialogue::cause_of_failure(*shared.lock_level(level), std::string(peer));
    throw StatementError(*failure, cause.is_retryable, std::move(cause.sqlstate));
  });
}

std::string Transaction::reply() {
  return state().apply(
      [](SharedTransaction& shared, const Level& level) { return shared.reply(level).first; });
}

void Transaction::commit() {
  state().apply([](SharedTransaction& shared, const Level& level) {
    api::throw_unless_committed(shared.commit(level, tm::Transaction::Return::when_completed));
  });
}

void Transaction::rollback() {
  if (!state_) return;
  state_->apply([](SharedTransaction& shared, const Level& level) {
    const ots::Status status = level.status;
    if (status == ots::Status::active || (status == ots::Status::in_doubt && !shared.is_over()))
      api::throw_unless_rolled_back(shared.rollback(level));
  });
}

}  // namespace flextx
