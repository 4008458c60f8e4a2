#include "rm_adapters/mysql/isolation.hpp"

#include "base/barrier_file.hpp"

namespace flextx::rm::mysql {

// Connections so seldom share a row that a vote does not wait, and the table stays small.
void CommitOrder::send_vote() {
  constexpr std::uint64_t most_rows = 65536;
  connection_.send("INSERT INTO " + votes_.name() + " (id, looks) VALUES ('" +
                       std::to_string(connection_.id().number % most_rows) +
                       "', 0) ON DUPLICATE KEY UPDATE looks = 1 - looks",
                   true);
}

std::optional<xa::Failure> CommitOrder::receive_vote() {
  const Response vote = connection_.receive();
  if (!vote.failed()) return std::nullopt;
  return xa::Failure(conflict_code(vote.error).value_or(xa::Code::rb_other), vote.message, vote.cause());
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
