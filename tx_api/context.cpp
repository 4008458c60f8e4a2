#include "tx_api/context.hpp"

#include <algorithm>
#include <map>

#include "base/process.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/handles.hpp"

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

// The threads that have opened one configuration share an engine, which ends with the last tx_close.
std::shared_ptr<tm::Engine> shared_engine() {
  struct Engines {
    std::mutex mutex;
    std::map<base::Path, std::weak_ptr<tm::Engine>> by_file;
  };
  const base::Path file = std::filesystem::absolute(default_config_path());
  auto& engines = base::per_process<Engines>();
  const std::lock_guard lock(engines.mutex);
  if (auto running = engines.by_file[file].lock()) return running;
  auto engine = std::make_shared<tm::Engine>(load_config(file), report);
  engine->start();
  engines.by_file[file] = engine;
  return engine;
}

int fail(int code, std::string reason) {
  base::last_error() = std::move(reason);
  return code;
}

int fail(const std::exception& error) {
  const xa::Code code = xa::code_of(error);
  return fail(code == xa::Code::invalid || code == xa::Code::protocol ? TX_FAIL : TX_ERROR, error.what());
}

int not_open() { return fail(TX_PROTOCOL_ERROR, "this thread has not called tx_open"); }

int no_transaction() {
  return characteristics.open ? fail(TX_PROTOCOL_ERROR, "this thread has no transaction; call tx_begin")
                              : not_open();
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

}  // namespace

Context& Context::current() { return base::per_thread<Context>(); }

Context::~Context() { characteristics = {}; }

void Context::connect() {
  if (engine_) return;
  engine_ = shared_engine();
  try {
    // One that uses the logical log gives out no handle, so a TX program has no way to work on it.
    for (const tm::Resource& resource : engine_->coordinator().resources) {
      if (!resource.is_logical()) links_.emplace_back(resource.new_link())->open();
    }
  } catch (const std::exception&) {
    try {
      disconnect();
    } catch (const xa::Failure&) {  // Ignored: the first failure is the one to report.
    }
    throw;
  }
}

void Context::disconnect() {
  links_.clear();
  engine_.reset();
  tm::close_thread_links();
}

int Context::open() try {
  base::last_error().clear();
  connect();
  characteristics.open = true;
  return TX_OK;
} catch (const std::exception& error) {
  return fail(error);
}

int Context::close() try {
  if (transaction_)
    return fail(TX_PROTOCOL_ERROR, "this thread has a transaction; commit it or roll it back first");
  characteristics = {};
  disconnect();
  return TX_OK;
} catch (const std::exception& error) {
  return fail(error);
}

int Context::begin() {
  if (!characteristics.open) return not_open();
  if (transaction_) return fail(TX_PROTOCOL_ERROR, "this thread has a transaction already");
  base::last_error().clear();
  return start_transaction();
}

int Context::start_transaction() try {
  connect();
  constexpr TRANSACTION_TIMEOUT longest = std::chrono::seconds(tm::Transaction::longest_timeout).count();
  const auto& seconds = characteristics.timeout;
  transaction_.emplace(engine_->coordinator(), seconds ? std::chrono::seconds(std::min(*seconds, longest))
                                                       : engine_->default_timeout());
  transaction_->enlist(links_);
  return TX_OK;
} catch (const std::exception& error) {
  transaction_.reset();
  return xa::code_of(error) == xa::Code::outside ? fail(TX_OUTSIDE, error.what()) : fail(error);
}

int Context::commit() {
  if (!transaction_) return no_transaction();
  using Return = tm::Transaction::Return;
  const bool early = characteristics.when_return == TX_COMMIT_DECISION_LOGGED;
  const auto result = transaction_->commit(early ? Return::when_logged : Return::when_completed);
  return conclude(result, to_code(result.outcome, TX_OK, TX_ROLLBACK));
}

int Context::rollback() {
  if (!transaction_) return no_transaction();
  const auto result = transaction_->rollback();
  return conclude(result, to_code(result.outcome, TX_COMMITTED, TX_OK));
}

int Context::conclude(const tm::Transaction::Result& result, int code) {
  // The timeout cut the connections. A program that has kept its handles will expect them to work.
  if (transaction_->has_timed_out()) {
    for (const auto& link : links_) link->refresh();
  }
  transaction_.reset();
  const std::string reason = code == TX_OK ? "" : result.reason;
  if (characteristics.control == TX_UNCHAINED || start_transaction() == TX_OK) return fail(code, reason);
  return fail(code + TX_NO_BEGIN, reason + (reason.empty() ? "" : "; ") +
                                      "the next transaction could not begin: " + base::last_error());
}

int Context::info(TXINFO* out) {
  if (!characteristics.open) return not_open();
  if (out != nullptr) {
    const auto configured =
        std::chrono::ceil<std::chrono::seconds>(engine_ ? engine_->default_timeout() : base::Duration());
    *out = {xa::Xid().raw(), characteristics.when_return, characteristics.control,
            characteristics.timeout.value_or(configured.count()), TX_ACTIVE};
    if (transaction_) {
      const tm::Coordinator& coordinator = engine_->coordinator();
      out->xid = coordinator.xid(transaction_->id(), coordinator.resources.front().name()).raw();
    }
    if (transaction_ && !transaction_->veto().empty()) out->transaction_state = TX_ROLLBACK_ONLY;
    if (transaction_ && transaction_->has_timed_out()) out->transaction_state = TX_TIMEOUT_ROLLBACK_ONLY;
  }
  return transaction_ ? 1 : 0;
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

void* Context::native(std::string_view resource, const xa_switch_t& kind) try {
  return find_native(resource, kind);
} catch (const Error& error) {
  if (transaction_) transaction_->set_rollback_only(error.what());
  throw;
}

void* Context::find_native(std::string_view resource, const xa_switch_t& kind) {
  if (!characteristics.open) throw Error("this thread has not called tx_open");
  connect();
  const std::string& name = find_resource(engine_->coordinator(), resource, &kind).name();
  tm::Link& link = **std::ranges::find(links_, name, &tm::Link::name);
  if (link.extension() == nullptr)
    throw Error(name + ": it is loaded as a foreign switch; give it a url instead");
  if (transaction_) return link.extension()->native();
  // To reconnect in the middle of a local transaction would drop its first half and autocommit the rest.
  if (!link.is_open() || !link.extension()->has_local_work()) link.refresh();
  return link.extension()->native();
}

}  // namespace flextx::api
