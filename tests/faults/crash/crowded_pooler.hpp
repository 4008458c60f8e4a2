#pragma once

#include <list>

#include "tests/support/bank.hpp"
#include "tests/support/pgbouncer.hpp"

namespace flextx::test {

// PgBouncer in transaction mode in front of a bank's PostgreSQL, with more bystanders than sessions. They run
// transactions of their own all the time, and look at what each session holds.
class CrowdedPooler {
 public:
  CrowdedPooler(Bank& bank, PgBouncer::Keys keys);

  PgBouncer& pgbouncer() { return pgbouncer_; }
  // Before a fault that the bystanders suffer too.
  void excuse_failures() { are_failures_excused_ = true; }
  // Throws std::runtime_error if a bystander has found anything in a session, has failed without an excuse,
  // or can commit no more.
  void require_no_harm() const;

 private:
  [[noreturn]] void stand_by(int number) const;

  const Database& database_;
  Scratch scratch_;
  PgBouncer pgbouncer_;
  std::list<Process> bystanders_;
  bool are_failures_excused_ = false;
};

}  // namespace flextx::test
