#include "rm_adapters/mysql/isolation.hpp"

#include "base/barrier_file.hpp"

namespace flextx::rm::mysql {

// No other branch has that key, so neither statement waits or locks a gap.
void CommitOrder::send_vote(const xa::Xid& xid) {
  constexpr std::size_t unique_part = 24;
  const std::string_view gtrid = xid.gtrid();
  const std::string key = votes_.bytes(
      std::string(gtrid.substr(gtrid.size() - std::min(gtrid.size(), unique_part))).append(xid.bqual()));
  connection_.send("INSERT INTO " + votes_.name() + " (id) VALUES (" + key + ")", true);
  connection_.send("DELETE FROM " + votes_.name() + " WHERE id = " + key, true);
}

std::optional<xa::Failure> CommitOrder::receive_vote() {
  const Response added = connection_.receive();
  const Response deleted = connection_.receive();
  const Response& first = added.failed() ? added : deleted;
  if (!first.failed()) return std::nullopt;
  return xa::Failure(conflict_code(first.error).value_or(xa::Code::rb_other), first.message, first.cause());
}

void Snapshots::prepare_for_snapshot() {
  if (found_table_on_ == connection_.id()) return;
  votes_.require();
  found_table_on_ = connection_.id();
}

// XA START has no WITH CONSISTENT SNAPSHOT. The first read of any InnoDB table does the same.
void Snapshots::open_snapshot() { votes_.ask("SELECT id FROM " + votes_.name() + " LIMIT 1"); }

void Snapshots::raise_barrier(const Barrier& barrier) {
  if (barrier.log_prefix.empty()) return;
  const std::string lease =
      std::to_string(std::chrono::ceil<std::chrono::seconds>(base::barrier_lease).count());
  connection_.work(
      "SET @flextx_idle = @@wait_timeout, @flextx_lock = @@innodb_lock_wait_timeout, wait_timeout = " +
      lease + ", innodb_lock_wait_timeout = " + lease);
  shortened_waits_on_ = connection_.id();
  connection_.work("SELECT id FROM " + log_tables_.incarnation_table().name() + " WHERE " +
                   OwnTable::has_prefix(barrier.log_prefix) + OwnTable::all_rows + " FOR UPDATE");
}

// The locks have lasted if their connection has.
bool Snapshots::renew_barrier() {
  connection_.work("DO 0");
  return true;
}

void Snapshots::clear_barrier() {
  if (std::exchange(shortened_waits_on_, std::nullopt) == connection_.id() && connection_.is_open())
    connection_.query("SET wait_timeout = @flextx_idle, innodb_lock_wait_timeout = @flextx_lock");
}

}  // namespace flextx::rm::mysql
