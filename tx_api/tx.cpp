// The C boundary of TX, and the two calls that XA has resource managers make.
#include <tx.h>
#include <xa.h>

#include "base/process.hpp"
#include "tx_api/context.hpp"

namespace {

using flextx::api::Context;

// The calls report their own failures. What still escapes is a lack of memory, with the state unknown.
template <class... Arguments>
int call(int (Context::*method)(Arguments...), Arguments... arguments) noexcept {
  try {
    return (Context::current().*method)(arguments...);
  } catch (const std::exception& error) {
    flextx::base::last_error() = error.what();
    return TX_FAIL;
  }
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

int ax_reg(int rmid, XID* xid, long flags) {
  flextx::tm::Link* const link = flextx::tm::thread_link(rmid);
  return link == nullptr || xid == nullptr || flags != TMNOFLAGS ? TMER_INVAL : link->on_ax_reg(*xid);
}

int ax_unreg(int rmid, long flags) {
  flextx::tm::Link* const link = flextx::tm::thread_link(rmid);
  return link == nullptr || flags != TMNOFLAGS ? TMER_INVAL : link->on_ax_unreg();
}
