// The C boundary of TX and of flextx's own calls, and the two calls that XA has resource managers make.
#include <flextx/core.h>
#include <xa.h>

#include "base/process.hpp"
#include "tx_api/context.hpp"
#include "tx_api/drivers.hpp"

namespace {

using flextx::api::Context;
using flextx::api::fail;
using flextx::api::Level;
using flextx::api::OutOfTurn;
using flextx::api::SharedTransaction;
using flextx::api::to_code;

// What is not an Error is a lack of memory, with the state unknown.
template <class Call, class... Arguments>
int call(Call what, Arguments... arguments) noexcept {
  try {
    return std::invoke(what, Context::current(), arguments...);
  } catch (const OutOfTurn& error) {
    return fail(TX_PROTOCOL_ERROR, error.what());
  } catch (const flextx::ots::Inactive& error) {
    return fail(TX_PROTOCOL_ERROR, error.what());
  } catch (const flextx::Error& error) {
    return fail(TX_ERROR, error.what());
  } catch (const std::exception& error) {
    return fail(TX_FAIL, error.what());
  }
}

template <class Call>
int in_transaction(Call what) noexcept {
  return call([&](Context& context) {
    const std::shared_ptr<SharedTransaction> shared = context.require_transaction();
    return what(*shared, *shared->innermost());
  });
}

void require_child(const Level& level) {
  if (level.depth == 0) throw OutOfTurn("no nested transaction is open; call flextx_nested_begin");
}

void copy_token(const std::string& text, char* token) {
  static_assert(flextx::tm::remote::longest_text < FLEXTX_TOKEN_SIZE);
  token[text.copy(token, FLEXTX_TOKEN_SIZE - 1)] = '\0';
}

// An rmid that xa_open was given on this thread is a good argument, in a call that comes at the wrong time.
int answer_without_connection(int rmid) {
  return flextx::tm::has_closed_thread_connection(rmid) ? TMER_PROTO : TMER_INVAL;
}

}  // namespace

int tx_open() { return call(&Context::open); }
int tx_close() { return call(&Context::close); }
int tx_begin() { return call(&Context::begin); }
int tx_commit() { return call(&Context::commit); }
int tx_rollback() { return call(&Context::rollback); }
int tx_info(TXINFO* info) { return call(&Context::info, info); }
int tx_set_commit_return(COMMIT_RETURN when_return) { return call(&Context::set_commit_return, when_return); }
int tx_set_transaction_control(TRANSACTION_CONTROL control) {
  return call(&Context::set_transaction_control, control);
}
int tx_set_transaction_timeout(TRANSACTION_TIMEOUT timeout) {
  return call(&Context::set_transaction_timeout, timeout);
}

static_assert(static_cast<int>(flextx::Isolation::read_uncommitted) == FLEXTX_READ_UNCOMMITTED &&
              static_cast<int>(flextx::Isolation::snapshot) == FLEXTX_SNAPSHOT);

int flextx_begin(const flextx_options* options) {
  if (options == nullptr) return tx_begin();
  if (options->timeout_ms < 0 || options->isolation < 0 || options->isolation > FLEXTX_SNAPSHOT)
    return fail(TX_EINVAL, "pass a timeout that is not negative, and one of the constants for isolation");
  return call([&](Context& context) {
    flextx::TransactionOptions given{.isolation = static_cast<flextx::Isolation>(options->isolation),
                                     .read_only = options->read_only != 0};
    if (options->timeout_ms > 0) given.timeout = std::chrono::milliseconds(options->timeout_ms);
    if (options->key != nullptr) given.key = options->key;
    if (options->label != nullptr) given.label = options->label;
    return context.begin_with(given);
  });
}

int flextx_has_committed(const char* key) {
  return key == nullptr ? fail(TX_EINVAL, "pass the key") : call(&Context::has_committed, key);
}

const char* flextx_transaction_id() {
  const char* text = "";
  call([&](Context& context) { return text = context.transaction_id(), TX_OK; });
  return text;
}

int flextx_is_retryable() {
  return call([](Context& context) { return context.is_retryable() ? 1 : 0; }) == 1 ? 1 : 0;
}

int flextx_nested_begin() {
  return in_transaction([](SharedTransaction& shared, const Level& level) {
    shared.begin_child(level);
    return fail(TX_OK, "");
  });
}

int flextx_nested_commit() {
  return in_transaction([](SharedTransaction& shared, const Level& level) {
    require_child(level);
    const auto result = shared.commit(level, flextx::tm::Transaction::Return::when_completed);
    return fail(to_code(result.outcome, TX_OK, TX_ROLLBACK), result.reason);
  });
}

int flextx_nested_rollback() {
  return in_transaction([](SharedTransaction& shared, const Level& level) {
    require_child(level);
    shared.rollback(level);
    return fail(TX_OK, "");
  });
}

int flextx_call(const char* peer, long flags, char* token) {
  if (peer == nullptr || token == nullptr || (flags & ~FLEXTX_LAST_CALL) != 0)
    return fail(TX_EINVAL, "pass a peer's name, 0 or FLEXTX_LAST_CALL, and room for the token");
  *token = '\0';
  return in_transaction([&](SharedTransaction& shared, const Level& level) {
    copy_token(shared.call(level, peer, flags == FLEXTX_LAST_CALL), token);
    return fail(TX_OK, "");
  });
}

int flextx_end_call(const char* peer, const char* reply) {
  if (peer == nullptr) return fail(TX_EINVAL, "pass the peer's name");
  return in_transaction([&](SharedTransaction& shared, const Level& level) {
    const flextx::base::Refusal failure = shared.end_call(level, peer, reply != nullptr ? reply : "");
    return fail(failure ? TX_ROLLBACK : TX_OK, failure.value_or(""));
  });
}

int flextx_join(const char* token) {
  if (token == nullptr) return fail(TX_EINVAL, "pass the token that came with the request");
  return call([&](Context& context) {
    context.join(token);
    return fail(TX_OK, "");
  });
}

int flextx_reply(char* token) {
  if (token == nullptr) return fail(TX_EINVAL, "pass room for the token");
  *token = '\0';
  return in_transaction([&](SharedTransaction& shared, const Level& level) {
    using flextx::tm::remote::ReplyStatus;
    Context::current().check_handles();
    const auto [text, answer] = shared.reply(level);
    Context::current().transaction();
    copy_token(text, token);
    if (answer.status == ReplyStatus::mixed || answer.status == ReplyStatus::hazard)
      return fail(answer.status == ReplyStatus::mixed ? TX_MIXED : TX_HAZARD, answer.reason);
    return fail(answer.status == ReplyStatus::rolled_back ? TX_ROLLBACK : TX_OK, answer.reason);
  });
}

const char* flextx_metrics() {
  const char* text = nullptr;
  call([&](Context& context) { return text = context.metrics(), TX_OK; });
  return text;
}

int ax_reg(int rmid, XID* xid, long flags) {
  if (xid == nullptr || flags != TMNOFLAGS) return TMER_INVAL;
  flextx::tm::RmConnection* const connection = flextx::tm::thread_connection(rmid);
  return connection != nullptr ? connection->on_ax_reg(*xid) : answer_without_connection(rmid);
}

int ax_unreg(int rmid, long flags) {
  if (flags != TMNOFLAGS) return TMER_INVAL;
  flextx::tm::RmConnection* const connection = flextx::tm::thread_connection(rmid);
  return connection != nullptr ? connection->on_ax_unreg() : answer_without_connection(rmid);
}

void* flextx::api::thread_handle(const char* resource, const rm::Adapter& kind) noexcept {
  try {
    return Context::current().native(resource != nullptr ? resource : "", kind.name);
  } catch (const std::exception& error) {
    base::last_error() = error.what();
    return nullptr;
  }
}

int flextx::api::use_handle(const char* resource, const rm::Adapter& kind, void* handle) noexcept {
  return call(&Context::use, resource != nullptr ? resource : "", kind.name, handle);
}
