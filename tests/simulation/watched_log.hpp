#pragma once

#include "tests/simulation/invariants.hpp"

namespace flextx::test {

// A real log that tells the invariants when it is asked to decide, and what an operator does to it.
template <class Log>
class WatchedLog final : public Log {
 public:
  template <class... Arguments>
  WatchedLog(Environment& env, Invariants& invariants, Arguments&... arguments)
      : Log(arguments...), env_(env), invariants_(invariants) {}

  tm::WriteResult force(const tm::Uuid& run, const tm::CommitRecord& commit_record) override {
    invariants_.decided({run, commit_record.sequence});
    return Log::force(run, commit_record);
  }

  void attach(const tm::Uuid& run, const tm::CommitRecord& commit_record, xa::SqlDatabase& branch) override {
    env_.count(Event::last_participant);
    invariants_.attached({run, commit_record.sequence}, Log::host());
    Log::attach(run, commit_record, branch);
  }

  tm::Durability settle(const tm::TransactionId& transaction) override try {
    const tm::Durability durability = Log::settle(transaction);
    if (durability == tm::Durability::durable) env_.count(Event::settled_commit);
    if (durability == tm::Durability::not_written) env_.count(Event::settled_abort);
    env_.process().saw_log_trouble |= durability == tm::Durability::unknown && !Log::host().empty();
    return durability;
  } catch (const std::runtime_error&) {
    env_.process().saw_log_trouble = true;
    throw;
  }

  bool add_note(std::string_view kind, const std::string& name, std::string_view bytes) override {
    if (kind == "act") {
      env_.count(Event::decision_forced, name);
      invariants_.forced(tm::decode_action(bytes));
    }
    return Log::add_note(kind, name, bytes);
  }

  void forget(const tm::Heuristic& heuristic) override {
    env_.count(Event::heuristic_reported, heuristic.resource);
    invariants_.reported(heuristic);
    Log::forget(heuristic);
  }

 private:
  Environment& env_;
  Invariants& invariants_;
};

}  // namespace flextx::test
