#pragma once

#include "tests/simulation/invariants.hpp"

namespace flextx::test {

class WatchedBarrier final : public tm::Barrier {
 public:
  WatchedBarrier(Environment& env, std::unique_ptr<tm::Barrier> real) : env_(env), real_(std::move(real)) {}

  bool renew() override try {
    const bool was_quiet = real_->renew();
    if (!was_quiet) env_.count(Event::barrier_passed);
    return was_quiet;
  } catch (const std::runtime_error&) {
    if (!env_.process().dead) env_.count(Event::barrier_broken);
    throw;
  }

 private:
  Environment& env_;
  const std::unique_ptr<tm::Barrier> real_;
};

// A real log that tells the invariants when it is asked to decide, and what an operator does to it.
template <class Log>
class WatchedLog final : public Log {
 public:
  template <class... Arguments>
  WatchedLog(Environment& env, Invariants& invariants, Arguments&... arguments)
      : Log(arguments...), env_(env), invariants_(invariants) {}

  tm::WriteResult force(const tm::Uuid& run, const tm::CommitRecord& commit_record) override {
    invariants_.decided({run, commit_record.sequence});
    tm::WriteResult written = Log::force(run, commit_record);
    if (written.durability == tm::Durability::durable)
      invariants_.found_durable({run, commit_record.sequence});
    return written;
  }

  // Recovery reads after its fence, which makes durable whatever is there.
  std::vector<tm::CommitRecord> read(const tm::Uuid& run) override {
    std::vector<tm::CommitRecord> records = Log::read(run);
    for (const tm::CommitRecord& record : records) {
      if (fenced_.contains(run)) invariants_.found_durable({run, record.sequence});
    }
    return records;
  }

  bool fence(const tm::Uuid& run) override {
    const bool is_fenced = Log::fence(run);
    if (is_fenced) fenced_.insert(run);
    return is_fenced;
  }

  std::unique_ptr<tm::Barrier> raise_barrier() override {
    std::unique_ptr<tm::Barrier> real = Log::raise_barrier();
    return real ? std::make_unique<WatchedBarrier>(env_, std::move(real)) : nullptr;
  }

  void attach(const tm::Uuid& run, const tm::CommitRecord& commit_record, xa::SqlDatabase& branch) override {
    env_.count(Event::last_participant);
    invariants_.attached({run, commit_record.sequence}, Log::host());
    Log::attach(run, commit_record, branch);
  }

  tm::Durability settle(const tm::TransactionId& transaction) override try {
    const tm::Durability durability = Log::settle(transaction);
    if (durability == tm::Durability::durable) invariants_.found_durable(transaction);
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
  std::set<tm::Uuid> fenced_;
};

}  // namespace flextx::test
