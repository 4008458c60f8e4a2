#pragma once

#include "tests/simulation/node.hpp"
#include "tm/engine/admin/admin.hpp"

namespace flextx::test {

// Does what `flextx list`, `resolve` and `forget` do.
class Operator {
 public:
  Operator(Environment& env, Invariants& invariants, Node& node)
      : env_(env), invariants_(invariants), node_(node) {}

  // Asks for any decision on whatever is listed, while processes run, crash and recover. Without force, that
  // must never do harm. With force, any harm must be reported.
  void meddle() {
    for (const tm::admin::Item& item : tm::admin::look(node_.coordinator(), {}).items) {
      if (!item.id || item.plan || !env_.step()) continue;
      try {
        item.kind == tm::admin::Kind::heuristic ? forget(*item.id) : resolve(item);
      } catch (const tm::admin::Refused& refusal) {
        env_.count(Event::resolution_refused, refusal.what());
      } catch (const std::runtime_error& error) {
        env_.trace("fails:", error.what());
      }
      if (env_.process().dead) return env_.count(Event::crash_in_command);
    }
  }

  void forget_all() {
    std::set<tm::TransactionId> ids;
    for (const tm::Heuristic& heuristic : node_.coordinator().log.heuristics())
      ids.insert(heuristic.transaction);
    for (const tm::TransactionId& id : ids) forget(id);
  }

 private:
  using Kind = tm::OperatorAction::Kind;

  void forget(const tm::TransactionId& id) { tm::admin::forget(node_.coordinator(), {id, Kind::forget}); }

  void resolve(const tm::admin::Item& item) {
    tm::OperatorAction action{*item.id, env_.one_in(2) ? Kind::commit : Kind::roll_back};
    action.is_forced = invariants_.is_application_work(*item.id) && env_.one_in(3);
    env_.trace("asks to", action.kind == Kind::commit ? "commit" : "roll back", item.id_text(),
               action.is_forced ? "by force:" : "-", item.reason);
    if (tm::admin::resolve(node_.coordinator(), node_.features(), action).is_finished)
      env_.count(Event::resolution);
  }

  Environment& env_;
  Invariants& invariants_;
  Node& node_;
};

}  // namespace flextx::test
