#include "rm_adapters/postgres/snapshots.hpp"

#include "base/barrier_file.hpp"

namespace flextx::rm::postgres {
namespace {

std::string barrier_lock(std::string_view resource) {
  return "(" + std::to_string(LogTables::lock_of("barrier/" + std::string(resource))) + ")";
}

}  // namespace

// The writers that the barrier holds back could take all of a pooler's sessions, and leave none for the view.
void Snapshots::prepare_for_snapshot() {
  if (!connection_.limits().shares_sessions || connection_.status() != PQTRANS_IDLE) return;
  connection_.query(Connection::hold_session);
  connection_.note_held_session();
}

// Writers queue behind a request for a lock, so those waits are short. The first lock on the table keeps out
// only a vacuum and other barriers, and so waits for them without holding anybody up.
void Snapshots::raise_barrier(const Barrier& barrier) {
  const std::string lock_log = barrier.log_prefix.empty() ? "" : "LOCK " + log_tables_.log().name();
  std::string command =
      "SET LOCAL idle_in_transaction_session_timeout = " + std::to_string(base::barrier_lease.count()) + "; ";
  if (!lock_log.empty()) command += lock_log + " IN SHARE UPDATE EXCLUSIVE MODE; ";
  command += "SET LOCAL lock_timeout = 250; ";
  if (!lock_log.empty()) command += lock_log + " IN SHARE MODE; ";
  database_.ask(command + "SELECT pg_catalog.pg_advisory_xact_lock" + barrier_lock(barrier.resource));
}

// The locks have lasted if their transaction has.
bool Snapshots::renew_barrier() {
  database_.ask("SELECT");
  return true;
}

std::string Snapshots::passage(std::string_view resource) {
  const std::string lock = barrier_lock(resource);
  return "CASE WHEN pg_catalog.pg_advisory_lock_shared" + lock +
         " IS NOT NULL THEN pg_catalog.pg_advisory_unlock_shared" + lock + " END";
}

}  // namespace flextx::rm::postgres
