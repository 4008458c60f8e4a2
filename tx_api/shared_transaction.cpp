#include "tx_api/shared_transaction.hpp"

#include <algorithm>
#include <cstring>

#include "base/scope.hpp"
#include "base/text.hpp"
#include "sql/scanner.hpp"
#include "tm/remote/dialogue.hpp"
#include "tx_api/options.hpp"

namespace flextx::api {
namespace {

using ots::Status;
using tm::Decision;
using tm::Outcome;
using Stage = tm::Transaction::Stage;

std::string_view name_of(const xa_switch_t& entries) {
  return {entries.name, strnlen(entries.name, RMNAMESZ)};
}

// PostgreSQL would make the transaction rollback-only by itself. The other engines are made to behave the
// same.
[[noreturn]] void fail_statement(tm::Transaction& transaction, const xa::Failure& failure,
                                 const std::string& reason) {
  if (!transaction.is_cancelled()) transaction.note_failure(failure.code());
  transaction.nesting().set_rollback_only(transaction.nesting().depth(), reason, failure.cause());
  throw Detailed(
      StatementError(transaction.rollback_reason(), transaction.has_met_conflict(), failure.cause().sqlstate),
      {tm::to_text(transaction.id()), failure.cause()});
}

// A participant that never agrees to a commit. It answers after the resources, so that an objection of theirs
// is the one that is reported.
class Veto final : public tm::CustomParticipant {
 public:
  static constexpr const char* sqlstate = "FXDRY";

  explicit Veto(bool awaits_votes) : awaits_votes_(awaits_votes) {}

  Answer send(xa::Call call) override {
    const bool agrees = call == xa::Call::rollback || (call == xa::Call::end && awaits_votes_);
    return [agrees] {
      if (agrees) return xa::Code::ok;
      throw xa::Failure(xa::Code::rb_rollback, "it was only a rehearsal", {sqlstate});
    };
  }

 private:
  bool awaits_votes_;
};

}  // namespace

// ----- Its life

std::shared_ptr<SharedTransaction> SharedTransaction::take_up(std::shared_ptr<tm::Engine> engine,
                                                              std::shared_ptr<tm::Transaction> transaction) {
  // In the child of a fork, even to roll it back would harm the parent.
  std::shared_ptr<SharedTransaction> shared(new SharedTransaction(std::move(engine), std::move(transaction)),
                                            [](SharedTransaction* own) {
                                              if (!own->is_inherited()) delete own;
                                            });
  shared->top_ = shared->open_level(*shared->transaction_).get();
  return shared;
}

std::shared_ptr<SharedTransaction> SharedTransaction::begin(std::shared_ptr<tm::Engine> engine,
                                                            base::Duration timeout,
                                                            const TransactionOptions& options) {
  if (options.isolation == Isolation::snapshot) return begin_snapshot(std::move(engine), timeout, options);
  timeout = check_timeout(options.timeout.value_or(timeout));
  tm::Transaction::Options checked = check_options(engine->coordinator(), options);
  if (options.key) checked.keys = {look_up_unused(engine->coordinator(), *options.key)};
  std::string key_writer = checked.keys.empty() ? "" : checked.keys.front().last_writer;
  auto transaction = std::make_shared<tm::Transaction>(engine->coordinator(), timeout, std::move(checked));
  std::shared_ptr<SharedTransaction> shared = take_up(std::move(engine), std::move(transaction));
  shared->key_ = options.key;
  shared->key_writer_ = std::move(key_writer);

  return shared;
}

std::shared_ptr<SharedTransaction> SharedTransaction::begin_snapshot(std::shared_ptr<tm::Engine> engine,
                                                                     base::Duration timeout,
                                                                     const TransactionOptions& options,
                                                                     Connections connections) try {
  tm::Snapshots::Request request{std::move(connections), check_timeout(options.timeout.value_or(timeout)),
                                 check_options(engine->coordinator(), options)};
  if (request.connections.empty())
    request.connections = borrow_for_snapshot(engine->coordinator(), options.snapshot_of);
  std::shared_ptr<tm::Transaction> transaction = engine->snapshots().open(std::move(request));
  return take_up(std::move(engine), std::move(transaction));
} catch (const xa::Failure& failure) {
  if (failure.code() == xa::Code::invalid) throw Error(failure.what());
  throw Detailed(StatementError(failure.what(), xa::is_conflict(failure.code()), failure.cause().sqlstate),
                 {"", failure.cause()});
}

std::shared_ptr<SharedTransaction> SharedTransaction::join(std::shared_ptr<tm::Engine> engine,
                                                           std::string_view token) {
  tm::remote::IncomingCall incoming =
      as_error([&] { return tm::remote::join(engine->subordinates(), token); });
  std::shared_ptr<SharedTransaction> shared = take_up(std::move(engine), std::move(incoming.transaction));
  shared->call_ = std::move(incoming.call);
  return shared;
}

std::shared_ptr<Level> SharedTransaction::open_level(tm::Transaction& transaction) {
  auto level = std::make_shared<Level>(weak_from_this(), innermost_, transaction.nesting().depth(),
                                       transaction.id(), innermost_ ? ++children_ : 0);
  transaction.nesting().observe(level->depth,
                                {nullptr, [level](Outcome outcome) {
                                   const bool is_provisional = level->parent && outcome == Outcome::committed;
                                   level->status = is_provisional ? Status::provisional : to_status(outcome);
                                 }});
  return innermost_ = std::move(level);
}

std::shared_ptr<Level> SharedTransaction::level_at(std::size_t depth) const {
  std::shared_ptr<Level> level = innermost_;
  while (level->depth > depth) level = level->parent;
  return level;
}

bool SharedTransaction::cancel() {
  if (is_inherited()) return false;
  const std::lock_guard lock(cancel_mutex_);
  if (cancellable_ != nullptr) cancellable_->cancel();
  return cancellable_ != nullptr;
}

void SharedTransaction::refuse_cancellation() {
  const std::lock_guard lock(cancel_mutex_);
  cancellable_ = nullptr;
}

void SharedTransaction::let_go() {
  was_cancelled_ = transaction_->is_cancelled();
  had_conflict_ = transaction_->has_met_conflict();
  innermost_ = level_at(0);
  transaction_.reset();
  lease_.reset();
  engine_.reset();
  is_over_ = true;
}

void SharedTransaction::abandon(const Level& level) noexcept {
  if (is_inherited()) return;
  const std::lock_guard lock(mutex_);
  // A participant's callback can get here in the middle of a rollback.
  if (!transaction_ || level.status != Status::active || transaction_->stage() > Stage::closing) return;
  if (level.depth == 0 && !is_ending_child_ && streaming_.empty()) {
    refuse_cancellation();
    after_ending(0, transaction_->rollback());
    return;
  }
  try {
    rollback(level);
  } catch (const Error& error) {
    transaction_->nesting().set_rollback_only(0, error.what());
  }
}

// ----- Who may use it

std::shared_ptr<Level> SharedTransaction::innermost() {
  const std::lock_guard lock(mutex_);
  return innermost_;
}

std::weak_ptr<tm::Engine> SharedTransaction::engine() {
  const std::lock_guard lock(mutex_);
  return engine_;
}

SharedTransaction::Locked SharedTransaction::lock_level(const Level& level) {
  if (is_inherited()) throw ots::Inactive("the transaction belongs to the parent process; begin another");
  Locked held(*this);
  const bool is_open = transaction_ && transaction_->stage() <= Stage::closing &&
                       level.depth <= transaction_->nesting().depth() &&
                       level_at(level.depth).get() == &level;
  if (!is_open) throw ots::Inactive("the transaction has ended; begin another");
  return held;
}

SharedTransaction::Locked SharedTransaction::lock_innermost(const Level& level) {
  Locked held = lock_level(level);
  require_own_thread();
  if (is_ending_child_) throw OutOfTurn("a nested transaction is ending");
  if (level.depth < held->nesting().depth())
    throw OutOfTurn("a nested transaction is open; commit it or roll it back first");
  return held;
}

SharedTransaction::Locked SharedTransaction::lock_to_end(const Level& level) {
  Locked held = lock_level(level);
  require_own_thread();
  require_no_stream();
  if (is_ending_child_ || (level.depth == 0 && held->stage() != Stage::working))
    throw OutOfTurn("the transaction is ending already");
  if (held->nesting().is_suspended() && std::ranges::any_of(held->connections(), [](const auto& connection) {
        return connection->is_foreign() && connection->is_in_branch();
      }))
    throw ots::InvalidControl(
        "this thread has another transaction on the same foreign switch; end or suspend that first");
  return held;
}

bool SharedTransaction::is_rollback_only(const Level& level) {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  return lock && transaction_ && level.depth <= transaction_->nesting().depth() &&
         !transaction_->rollback_reason(level.depth).empty();
}

// Without a resource, on any.
void SharedTransaction::require_no_stream(std::string_view resource) const {
  if (resource.empty() ? streaming_.empty() : std::ranges::count(streaming_, resource) == 0) return;
  throw OutOfTurn(std::string(resource.empty() ? streaming_.back() : resource) +
                  ": its rows are being streamed; do that after stream() has returned");
}

void SharedTransaction::require_own_thread() const {
  if (tied_to_ && *tied_to_ != std::this_thread::get_id())
    throw ots::InvalidControl("a transaction with a foreign switch must stay on the thread that enlisted it");
}

void SharedTransaction::require_not_elsewhere() {
  const std::lock_guard lock(mutex_);
  if (!is_over_ && attached_to_ && *attached_to_ != std::this_thread::get_id())
    throw ots::InvalidControl("the transaction is current on another thread; suspend it there first");
}

void SharedTransaction::attach() {
  if (is_inherited()) throw ots::InvalidControl("the transaction belongs to the parent process");
  const std::lock_guard lock(mutex_);
  if (!transaction_) throw ots::InvalidControl("the transaction has ended");
  require_not_elsewhere();
  require_own_thread();
  transaction_->nesting().resume(transaction_->connections());
  attached_to_ = std::this_thread::get_id();
  serves_threads_ = true;
}

void SharedTransaction::detach() {
  const Locked held = lock_to_end(*top_);
  as_error([&] { held->nesting().suspend(held->connections()); });
  attached_to_.reset();
}

// ----- Resources

tm::Resource& find_resource(tm::Coordinator& coordinator, std::string_view name, std::string_view kind) {
  tm::Resource* const resource = as_error([&] { return coordinator.find_for_work(name); });
  if (resource == nullptr) {
    std::string known;
    for (const tm::Resource& other : coordinator.resources.configured())
      known += (known.empty() ? "" : ", ") + other.name();
    throw Error("no resource is named '" + std::string(name) + "'; the configuration has " + known);
  }
  if (!kind.empty() && name_of(resource->entries()) != kind) {
    throw Error(resource->name() + ": its switch is '" + std::string(name_of(resource->entries())) +
                "', not '" + std::string(kind) + "'; use the function for its own kind");
  }
  if (!kind.empty() && resource->is_logical()) {
    throw Error(resource->name() +
                ": it uses the logical log, which could not replay work on its handle; use " +
                "Transaction::execute, or remove its 'protocol'");
  }
  return *resource;
}

void require_adoptable(const tm::Resource& resource) {
  if (!resource.settings().driver.adopt)
    throw Error(resource.name() + ": it is loaded as a foreign switch; give it a url instead");
}

void SharedTransaction::enlist(std::span<const std::shared_ptr<tm::RmConnection>> connections) {
  const Locked held(*this);
  if (std::ranges::any_of(connections, [](const auto& connection) { return connection->is_foreign(); }))
    tied_to_ = std::this_thread::get_id();
  held->enlist(connections);
}

tm::RmConnection& SharedTransaction::enlist(const Level& level, std::string_view resource,
                                            std::string_view kind) {
  const Locked held = lock_innermost(level);
  require_no_stream(resource);
  tm::RmConnection* const enlisted = held->connection_to(resource);
  if (enlisted != nullptr && kind.empty()) return *enlisted;
  tm::Resource& found = find_resource(held->coordinator(), resource, kind);
  if (enlisted != nullptr) return *enlisted;
  try {
    const std::shared_ptr<tm::RmConnection> connection = held->borrow(found);
    enlist({&connection, 1});
    return *connection;
  } catch (const xa::Failure& failure) {
    fail_statement(*held, failure, failure.what());
  }
}

void SharedTransaction::adopt(const Level& level, std::string_view resource, std::string_view kind,
                              void* handle) {
  const Locked held = lock_innermost(level);
  tm::Resource& found = find_resource(held->coordinator(), resource, kind);
  require_adoptable(found);
  if (handle == nullptr) throw Error(found.name() + ": the connection is null; connect first");
  if (held->superior())
    throw Error(found.name() +
                ": a part of another's transaction outlives this object, so it cannot keep the application's "
                "connection");
  if (const tm::RmConnection* const enlisted = held->connection_to(resource)) {
    if (enlisted->is_adopted() && enlisted->native() == handle) return;
    throw Error(
        found.name() +
        ": the transaction has another connection there; enlist your own before the resource's first use");
  }
  try {
    const std::shared_ptr<tm::RmConnection> connection = found.adopt(handle);
    enlist({&connection, 1});
  } catch (const xa::Failure& failure) {
    fail_statement(*held, failure, failure.what());
  }
}

tm::RmConnection& SharedTransaction::built_in(const Level& level, std::string_view resource,
                                              std::string_view kind) {
  tm::RmConnection& connection = enlist(level, resource, kind);
  if (connection.capabilities().database == nullptr)
    throw Error(connection.name() +
                ": it is loaded as a foreign switch; use its own API, or give it a url instead");
  return connection;
}

flextx::Result SharedTransaction::execute(const Level& level, std::string_view resource, std::string_view sql,
                                          const Parameters& parameters, const RowHandler* on_row) {
  const Locked held = lock_innermost(level);
  if (const std::string rollback_reason = held->rollback_reason(); !rollback_reason.empty()) {
    const bool tries_savepoint =
        !held->is_cancelled() && sql::significant_token_from(sql, 0, {}).is("rollback");
    throw StatementError(
        "the transaction can only roll back: " + rollback_reason +
            (tries_savepoint
                 ? "; a savepoint does not undo that, so run what may fail in a child(), and roll that back"
                 : ""),
        held->has_met_conflict());
  }
  try {
    tm::RmConnection& connection = built_in(level, resource, {});
    if (on_row == nullptr) return held->execute(connection, sql, parameters);
    streaming_.emplace_back(resource);
    const base::Defer end_stream([this] { streaming_.pop_back(); });
    return held->execute(connection, sql, parameters, on_row);
  } catch (const xa::Failure& failure) {
    const std::string message = std::string(resource) + ": " + failure.what();
    if (failure.code() == xa::Code::invalid) throw Error(message);
    fail_statement(*held, failure, message);
  }
}

// ----- Beginning and ending levels

std::shared_ptr<Level> SharedTransaction::begin_child(const Level& parent) {
  const Locked held = lock_innermost(parent);
  require_no_stream();
  as_error([&] { held->begin_child(); });
  return open_level(*held);
}

SharedTransaction::Result SharedTransaction::after_ending(std::size_t depth, tm::Transaction::Result ended) {
  Result result{std::move(ended), transaction_->has_met_conflict(), top_->id};
  is_ending_child_ = false;
  depth == 0 ? let_go() : void(innermost_ = level_at(depth - 1));
  return result;
}

SharedTransaction::Result SharedTransaction::commit(const Level& level, tm::Transaction::Return when) {
  const Locked held = lock_to_end(level);
  if (level.depth == 0 && held->superior())
    throw OutOfTurn("the transaction is a part of another's, which alone can commit it; reply instead");
  if (const base::Refusal business = held->unfinished_business(level.depth)) throw OutOfTurn(*business);
  is_ending_child_ = level.depth > 0;
  if (level.depth > 0) return after_ending(level.depth, held->end_child(Decision::commit));
  top_->status = Status::in_doubt;
  refuse_cancellation();
  const std::shared_ptr<tm::Engine> engine = key_ ? engine_ : nullptr;
  Result result = after_ending(0, held->commit(when));
  if (key_ && (result.has_lost_key || result.is_retryable) && result.outcome == Outcome::rolled_back)
    require_unused(engine->coordinator(), key_.value());
  return result;
}

// A lone writer would not be asked to prepare, and might refuse that although it can commit.
SharedTransaction::Result SharedTransaction::rehearse_commit() {
  const Locked held = lock_to_end(*top_);
  const auto writers = std::ranges::count_if(
      held->connections(), [](const auto& connection) { return connection->role() == xa::Role::writer; });
  held->nesting().add(0, {held->nesting().name_branch("veto"), nullptr, std::make_shared<Veto>(writers > 1)});
  Result result = commit(*top_, tm::Transaction::Return::when_completed);
  result.would_have_committed =
      result.outcome == Outcome::rolled_back && result.cause.sqlstate == Veto::sqlstate;
  return result;
}

SharedTransaction::Result SharedTransaction::rollback(const Level& level) {
  const Locked held = lock_to_end(level);
  const std::size_t depth = level.depth;
  if (depth == 0) {
    refuse_cancellation();
    return after_ending(0, held->rollback());
  }
  is_ending_child_ = true;
  while (held->nesting().depth() > depth) held->end_child(Decision::abort);
  return after_ending(depth, held->end_child(Decision::abort));
}

// ----- Other services

std::string SharedTransaction::call(const Level& level, const std::string& peer, bool is_last) {
  using tm::remote::Kind;
  const Locked held = lock_innermost(level);
  return as_error([&] {
    return tm::remote::Dialogue::begin_call(*held, engine_->peers(), peer,
                                            is_last ? Kind::last_call : Kind::call);
  });
}

base::Refusal SharedTransaction::end_call(const Level& level, const std::string& peer,
                                          std::string_view reply) try {
  return tm::remote::Dialogue::end_call(*lock_innermost(level), peer, reply);
} catch (const Error&) {
  throw;
} catch (const std::runtime_error& error) {
  throw OutOfTurn(error.what());
}

std::pair<std::string, tm::remote::Answer> SharedTransaction::reply(const Level& level) {
  const Locked held = lock_to_end(level);
  if (!call_) throw OutOfTurn("the transaction has not joined a call, so it has none to reply to");
  if (level.depth > 0) throw OutOfTurn("a nested transaction is open; commit it or roll it back first");
  if (const base::Refusal business = held->unfinished_business(0)) throw OutOfTurn(*business);
  top_->status = Status::in_doubt;
  refuse_cancellation();
  auto replied = tm::remote::reply(engine_->peers(), {transaction_, *call_});
  let_go();
  return replied;
}

void SharedTransaction::release() {
  const Locked held = lock_to_end(*top_);
  if (const base::Refusal business = held->unfinished_business(0))
    held->nesting().set_rollback_only(0, *business);
  if (innermost_->depth > 0) rollback(*level_at(1));
  refuse_cancellation();
  top_->status = Status::in_doubt;
  let_go();
}

// ----- Outcomes

void throw_unless_committed(const SharedTransaction::Result& result) {
  if (result.outcome == Outcome::rolled_back)
    throw Detailed(RolledBack(result.reason, result.is_retryable), {tm::to_text(result.id), result.cause});
  if (result.outcome != Outcome::committed) throw_unless_rolled_back(result);
}

void throw_unless_rolled_back(const SharedTransaction::Result& result) {
  if (result.outcome == Outcome::hazard)
    throw Detailed(ots::HeuristicHazard(result.reason), {tm::to_text(result.id)});
  if (result.outcome != Outcome::rolled_back)
    throw Detailed(ots::HeuristicMixed(result.reason), {tm::to_text(result.id)});
}

Status to_status(Outcome outcome) {
  if (outcome == Outcome::committed) return Status::committed;
  return outcome == Outcome::rolled_back ? Status::rolled_back : Status::unknown;
}

}  // namespace flextx::api
