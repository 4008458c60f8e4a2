// The handles that begin and end transactions, over the calling thread's TX context.
#include "base/process.hpp"
#include "tx_api/context.hpp"
#include "tx_api/ots/access.hpp"

namespace flextx::ots {
namespace {

using api::Access;
using api::Context;

void require_ok(int code) {
  if (code != TX_OK) throw Error(base::last_error());
}

Control require_control() {
  std::optional<Control> control = Current::get_control();
  if (!control) throw NoTransaction("this thread has no transaction; begin or resume one");
  return std::move(*control);
}

// Lets the thread's context see to its handles, before and after. It takes copies, as a participant's
// callback may destroy the terminator.
// NOLINTBEGIN(performance-unnecessary-value-param)
template <class End>
api::SharedTransaction::Result end_on_this_thread(std::shared_ptr<api::SharedTransaction> shared,
                                                  std::shared_ptr<api::Level> level, End end) {
  shared->require_not_elsewhere();
  Context& context = Context::current();
  if (context.transaction() == shared) context.check_handles();
  api::SharedTransaction::Result result = std::invoke(end, *shared, *level);
  context.transaction();
  return result;
}
// NOLINTEND(performance-unnecessary-value-param)

}  // namespace

void Terminator::commit(bool report_heuristics) const {
  using Return = tm::Transaction::Return;
  const Return when = report_heuristics ? Return::when_completed : Return::when_logged;
  const auto result = end_on_this_thread(
      shared_, level_,
      [when](api::SharedTransaction& shared, const api::Level& level) { return shared.commit(level, when); });
  if (report_heuristics || result.decision != tm::Decision::commit) api::throw_unless_committed(result);
}

void Terminator::rollback() const {
  api::throw_unless_rolled_back(end_on_this_thread(shared_, level_, &api::SharedTransaction::rollback));
}

void Current::begin() {
  Context& context = Context::current();
  if (const auto shared = context.transaction()) {
    shared->begin_child(*shared->innermost());
    return;
  }
  require_ok(context.open());
  require_ok(context.begin());
}

void Current::commit(bool report_heuristics) { require_control().get_terminator().commit(report_heuristics); }
void Current::rollback() { require_control().get_terminator().rollback(); }
void Current::rollback_only(const std::string& reason) {
  require_control().get_coordinator().rollback_only(reason);
}

Status Current::get_status() {
  const std::optional<Control> control = get_control();
  return control ? control->get_coordinator().get_status() : Status::no_transaction;
}

std::string Current::get_transaction_name() {
  const std::optional<Control> control = get_control();
  return control ? control->get_coordinator().get_transaction_name() : "";
}

std::optional<Control> Current::get_control() { return Access::control(Context::current().transaction()); }

void Current::set_timeout(std::chrono::seconds timeout) {
  require_ok(Context::current().open());
  require_ok(Context::current().set_transaction_timeout(timeout.count()));
}

std::optional<Control> Current::suspend() { return Access::control(Context::current().suspend()); }

void Current::resume(const std::optional<Control>& control) {
  Context& context = Context::current();
  if (context.transaction())
    throw InvalidControl("this thread has a transaction; end it or suspend it first");
  if (control) context.adopt(Access::shared(*control));
}

}  // namespace flextx::ots
