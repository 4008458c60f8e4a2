#include "tx_api/context.hpp"

#include <algorithm>

#include "base/process.hpp"
#include "base/scope.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/options.hpp"

namespace flextx::api {
namespace {

using tm::Outcome;

// Plain values, so that the child of a fork keeps them. If its parent was open, it is open too, and connects
// for itself when it first has to.
struct Characteristics {
  bool open = false;
  COMMIT_RETURN when_return = TX_COMMIT_COMPLETED;
  TRANSACTION_CONTROL control = TX_UNCHAINED;
  std::optional<TRANSACTION_TIMEOUT> timeout;  // the configured one until it is set
};
thread_local Characteristics characteristics;

int fail_on(const std::exception& error) {
  const xa::Code code = xa::code_of(error);
  return fail(code == xa::Code::invalid || code == xa::Code::protocol ? TX_FAIL : TX_ERROR, error.what());
}

constexpr const char* no_handles =
    "the transaction that is completing is not this thread's, so there are no handles; resume it and then "
    "commit";

int not_open() { return fail(TX_PROTOCOL_ERROR, "this thread has not called tx_open"); }

}  // namespace

int fail(int code, std::string reason) {
  base::last_error() = std::move(reason);
  return code;
}

int to_code(Outcome outcome, int if_committed, int if_rolled_back) {
  switch (outcome) {
    case Outcome::committed: return if_committed;
    case Outcome::rolled_back: return if_rolled_back;
    case Outcome::mixed: return TX_MIXED;
    case Outcome::hazard: break;
  }
  return TX_HAZARD;
}

Context& Context::current() { return base::per_thread<Context>(); }

Context::~Context() {
  characteristics = {};
  if (current_) current_->abandon(current_->top());
  for (const auto& shared : suspended_) shared->abandon(shared->top());
}

// ----- Opening and closing

ConnectionSets& Context::connect() {
  if (sets_) return *sets_;
  try {
    sets_.emplace(shared_engine(default_config_path())).idle();
    return *sets_;
  } catch (const std::exception&) {
    try {
      disconnect();
    } catch (const xa::Failure&) {  // Ignored: the first failure is the one to report.
    }
    throw;
  }
}

void Context::disconnect() {
  for (const auto& shared : std::exchange(suspended_, {})) shared->abandon(shared->top());
  own_handles_.clear();
  sets_.reset();
  tm::close_thread_connections();
}

int Context::open() try {
  base::last_error().clear();
  connect();
  characteristics.open = true;
  return TX_OK;
} catch (const std::exception& error) {
  return fail_on(error);
}

int Context::close() try {
  if (transaction())
    return fail(TX_PROTOCOL_ERROR, "this thread has a transaction; commit it or roll it back first");
  characteristics = {};
  disconnect();
  return TX_OK;
} catch (const std::exception& error) {
  return fail_on(error);
}

// ----- Beginning and ending

int Context::begin_with(const TransactionOptions& options) {
  if (!characteristics.open) return not_open();
  if (transaction()) return fail(TX_PROTOCOL_ERROR, "this thread has a transaction already");
  base::last_error().clear();
  return start_transaction(options);
}

int Context::start_transaction(const TransactionOptions& options) try {
  std::erase_if(suspended_, [](const auto& shared) { return shared.use_count() == 1 || shared->is_over(); });
  const auto& set = connect().idle();
  constexpr TRANSACTION_TIMEOUT longest = std::chrono::seconds(tm::Transaction::longest_timeout).count();
  const auto& seconds = characteristics.timeout;
  const base::Duration timeout =
      seconds ? std::chrono::seconds(std::min(*seconds, longest)) : set->engine->default_timeout();
  const bool is_snapshot = options.isolation == Isolation::snapshot;
  current_ = is_snapshot
                 ? SharedTransaction::begin_snapshot(set->engine, timeout, options, with_own_handles(*set))
                 : SharedTransaction::begin(set->engine, timeout, options);
  current_->keep(ConnectionSets::lend(set));
  current_->attach();
  if (!is_snapshot) current_->enlist(with_own_handles(*set));
  guard_against_stray_writes();
  return TX_OK;
} catch (const AlreadyCommitted& error) {
  had_conflict_ = false;
  return fail(FLEXTX_ALREADY_COMMITTED, error.what());
} catch (const std::exception& error) {
  current_.reset();
  const auto* const known = dynamic_cast<const RolledBack*>(&error);
  const auto* const failure = dynamic_cast<const xa::Failure*>(&error);
  had_conflict_ =
      known != nullptr ? known->is_retryable() : failure != nullptr && xa::is_conflict(failure->code());
  return xa::code_of(error) == xa::Code::outside ? fail(TX_OUTSIDE, error.what()) : fail_on(error);
}

std::vector<std::shared_ptr<tm::RmConnection>> Context::with_own_handles(
    const ConnectionSets::ConnectionSet& set) const {
  std::vector<std::shared_ptr<tm::RmConnection>> connections = set.connections;
  std::erase_if(connections,
                [this](const auto& connection) { return own_handles_.contains(connection->name()); });
  for (const auto& [resource, handle] : own_handles_)
    connections.push_back(find_resource(set.engine->coordinator(), resource).adopt(handle));
  return connections;
}

int Context::commit() {
  const std::shared_ptr<SharedTransaction> ending = require_transaction();
  check_handles();
  using Return = tm::Transaction::Return;
  const bool early = characteristics.when_return == TX_COMMIT_DECISION_LOGGED;
  try {
    const auto result = ending->commit(ending->top(), early ? Return::when_logged : Return::when_completed);
    return conclude(result, to_code(result.outcome, TX_OK, TX_ROLLBACK));
  } catch (const AlreadyCommitted& error) {
    const int code = conclude({{Outcome::rolled_back, error.what()}}, FLEXTX_ALREADY_COMMITTED);
    had_conflict_ = false;
    return code;
  }
}

int Context::rollback() {
  const std::shared_ptr<SharedTransaction> ending = require_transaction();
  const auto result = ending->rollback(ending->top());
  return conclude(result, to_code(result.outcome, TX_COMMITTED, TX_OK));
}

int Context::conclude(const SharedTransaction::Result& result, int code) {
  transaction();
  const std::string reason = code == TX_OK ? "" : result.reason;
  if (characteristics.control == TX_UNCHAINED || start_transaction() == TX_OK) return fail(code, reason);
  return fail(code + TX_NO_BEGIN, reason + (reason.empty() ? "" : "; ") +
                                      "the next transaction could not begin: " + base::last_error());
}

// ----- Transactions that come and go

const std::shared_ptr<SharedTransaction>& Context::transaction() {
  if (!current_ || !current_->is_over()) return current_;
  stray_write_guards_.clear();
  last_id_ = current_->top().id;
  had_conflict_ = current_->had_conflict() && current_->top().status == ots::Status::rolled_back;
  // A timeout or a deadlock cut the connections. A program that has kept its handles will expect them to
  // work.
  if (current_->was_cancelled() && sets_) sets_->refresh();
  current_.reset();
  return current_;
}

std::shared_ptr<SharedTransaction> Context::require_transaction() {
  if (transaction()) return current_;
  throw OutOfTurn(characteristics.open ? "this thread has no transaction; call tx_begin"
                                       : "this thread has not called tx_open");
}

void Context::join(std::string_view token) {
  if (!characteristics.open) throw OutOfTurn("this thread has not called tx_open");
  if (transaction()) throw OutOfTurn("this thread has a transaction already");
  const std::shared_ptr<SharedTransaction> joined = SharedTransaction::join(connect().engine(), token);
  // Foreign switches have no handle to ask for.
  for (const tm::Resource& resource : sets_->engine()->coordinator().resources.configured()) {
    if (!resource.family()) joined->enlist(joined->top(), resource.name());
  }
  adopt(joined);
}

void Context::adopt(std::shared_ptr<SharedTransaction> shared) {
  // The program's work on its own connection would commit by itself.
  for (const auto& [resource, handle] : own_handles_) {
    const tm::RmConnection* const enlisted = shared->lock_level(shared->top())->connection_to(resource);
    if (enlisted == nullptr || !enlisted->is_adopted() || enlisted->native() != handle)
      throw OutOfTurn(resource +
                      ": this thread uses a connection of its own, which that transaction does not have");
  }
  shared->attach();
  current_ = std::move(shared);
  std::erase(suspended_, current_);
  guard_against_stray_writes();
}

// A handle that the program has kept may not be the transaction's, and its statements would commit by
// themselves. So they go into a transaction that never commits.
void Context::guard_against_stray_writes() {
  if (!sets_) return;
  for (const auto& set : sets_->all()) {
    if (set->is_lent || set->handed_out.empty()) continue;
    tm::Transaction& guard = stray_write_guards_.emplace_back(set).transaction;
    for (const auto& connection : set->handed_out) {
      try {
        guard.enlist({&connection, 1});
      } catch (const xa::Failure&) {  // Ignored: it is down, or the program has local work open there.
      }
    }
  }
}

void Context::check_handles() {
  if (!transaction()) return;
  for (const StrayWriteGuard& guard : stray_write_guards_) {
    for (const auto& connection : guard.transaction.connections()) {
      if (connection->role() == xa::Role::reader) continue;
      current_->lock_level(current_->top())
          ->nesting()
          .set_rollback_only(
              0, connection->name() +
                     ": work was done on a handle that is not the transaction's; in a thread that joins, "
                     "suspends or resumes, ask for the handle again in each transaction");
    }
  }
}

std::shared_ptr<SharedTransaction> Context::suspend() {
  if (!transaction()) return nullptr;
  check_handles();
  current_->detach();
  stray_write_guards_.clear();
  if (current_->is_tied_to_thread()) suspended_.push_back(current_);
  return std::exchange(current_, nullptr);
}

void Context::without_handles(const std::function<void()>& callback) {
  const base::Defer restore(
      [this, before = std::exchange(handles_, Handles::withheld)] { handles_ = before; });
  callback();
  if (handles_ == Handles::missed) throw Error(no_handles);
}

// ----- Characteristics

int Context::info(TXINFO* out) {
  if (!characteristics.open && !transaction()) return not_open();
  if (out == nullptr) return transaction() ? 1 : 0;
  const auto configured =
      std::chrono::ceil<std::chrono::seconds>(sets_ ? sets_->engine()->default_timeout() : base::Duration());
  *out = {xa::Xid().raw(), characteristics.when_return, characteristics.control,
          characteristics.timeout.value_or(configured.count()), TX_ACTIVE};
  if (!transaction()) return 0;
  const SharedTransaction::Locked transaction = current_->lock_level(current_->top());
  tm::Coordinator& coordinator = transaction->coordinator();
  const tm::Resources::List resources = coordinator.resources.configured();
  out->xid =
      coordinator
          .xid(transaction->id(), resources.empty() ? coordinator.name : resources.front().get().name())
          .raw();
  if (!transaction->rollback_reason().empty()) out->transaction_state = TX_ROLLBACK_ONLY;
  if (transaction->has_timed_out()) out->transaction_state = TX_TIMEOUT_ROLLBACK_ONLY;
  return 1;
}

int Context::set_commit_return(COMMIT_RETURN value) {
  if (!characteristics.open) return not_open();
  if (value != TX_COMMIT_COMPLETED && value != TX_COMMIT_DECISION_LOGGED) {
    return fail(TX_EINVAL, "pass TX_COMMIT_COMPLETED or TX_COMMIT_DECISION_LOGGED");
  }
  characteristics.when_return = value;
  return TX_OK;
}

int Context::set_transaction_control(TRANSACTION_CONTROL value) {
  if (!characteristics.open) return not_open();
  if (value != TX_UNCHAINED && value != TX_CHAINED) return fail(TX_EINVAL, "pass TX_UNCHAINED or TX_CHAINED");
  characteristics.control = value;
  return TX_OK;
}

int Context::set_transaction_timeout(TRANSACTION_TIMEOUT seconds) {
  if (!characteristics.open) return not_open();
  if (seconds < 0) return fail(TX_EINVAL, "the timeout is negative; pass seconds, or 0 for none");
  characteristics.timeout = seconds;
  return TX_OK;
}

const char* Context::metrics() {
  if (!characteristics.open) throw Error("this thread has not called tx_open");
  return (metrics_ = connect().engine()->coordinator().exposition()).c_str();
}

int Context::has_committed(std::string_view key) {
  if (!characteristics.open) return not_open();
  return api::has_committed(connect().engine()->coordinator(), key) ? 1 : 0;
}

const char* Context::transaction_id() {
  const std::optional<tm::TransactionId> id = transaction() ? current_->top().id : last_id_;
  return (id_text_ = id ? tm::to_text(*id) : "").c_str();
}

// ----- Handles

int Context::use(std::string_view resource, std::string_view kind, void* handle) {
  if (!characteristics.open) return not_open();
  if (transaction()) throw OutOfTurn("this thread has a transaction; choose the connection before it begins");
  const tm::Resource& found = find_resource(connect().engine()->coordinator(), resource, kind);
  require_adoptable(found);
  own_handles_.erase(found.name());
  if (handle == nullptr) return TX_OK;
  for (const auto& set : sets_->all()) {
    // Work on that handle would no longer be in the thread's transactions.
    if (std::ranges::count(set->handed_out, found.name(), &tm::RmConnection::name) > 0)
      throw OutOfTurn(found.name() +
                      ": this thread has asked for flextx's handle there; use one connection or the other");
  }
  own_handles_.emplace(found.name(), handle);
  return TX_OK;
}

void* Context::native(std::string_view resource, std::string_view kind) try {
  if (handles_ != Handles::given) {
    handles_ = Handles::missed;
    throw std::runtime_error(no_handles);
  }
  if (const auto own = own_handles_.find(resource); own != own_handles_.end()) {
    find_resource(connect().engine()->coordinator(), resource, kind);
    return own->second;
  }
  tm::RmConnection& connection = transaction() ? current_->built_in(*current_->innermost(), resource, kind)
                                               : local_connection(resource, kind);
  if (sets_) sets_->note_handed_out(connection);
  return connection.native();
} catch (const Error& error) {
  if (current_) current_->lock_level(*current_->innermost())->set_rollback_only(error.what());
  throw;
}

tm::RmConnection& Context::local_connection(std::string_view resource, std::string_view kind) {
  if (!characteristics.open) throw Error("this thread has not called tx_open");
  const auto& set = connect().idle();
  const std::string& name = find_resource(set->engine->coordinator(), resource, kind).name();
  const auto found = std::ranges::find(set->connections, name, &tm::RmConnection::name);
  if (found == set->connections.end())
    throw Error(name + ": a resource that was added has a handle only in a transaction");
  tm::RmConnection& connection = **found;
  if (connection.capabilities().database == nullptr)
    throw Error(name + ": it is loaded as a foreign switch; give it a url instead");
  // To reconnect in the middle of a local transaction would drop its first half and autocommit the rest.
  if (!connection.is_open() || !connection.database().has_local_work()) connection.refresh();
  return connection;
}

}  // namespace flextx::api
