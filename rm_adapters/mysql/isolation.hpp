#pragma once

#include "rm_adapters/common/log_tables.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// At SERIALIZABLE, InnoDB locks what a branch reads, and that orders the commits. But it drops a prepared
// branch that has changed no row as soon as its connection is lost, and nothing tells whether a branch has.
// So each changes a row of flextx_votes as it prepares.
class CommitOrder final : public xa::CommitOrder {
 public:
  CommitOrder(Connection& connection, OwnTable& votes) : connection_(connection), votes_(votes) {}

  void prepare_to_order() override { votes_.require(); }
  std::uint64_t connections_made() const override { return connections_made_; }
  bool hides_restarts() const override { return connection_.is_proxied(); }

  void note_new_connection() { ++connections_made_; }
  // For the start of a branch. A rollback to a savepoint that was set before InnoDB took part frees all
  // locks.
  std::string opening() { return "DO (SELECT 1 FROM " + votes_.name() + " LIMIT 0)"; }
  // The statement leaves with the next command.
  void send_vote();
  // Returns why it has failed, if it has.
  std::optional<xa::Failure> receive_vote();

 private:
  Connection& connection_;
  OwnTable& votes_;
  std::uint64_t connections_made_ = 0;
};

// Each decision, of any release, shares a lock on its incarnation's row. So a barrier locks those rows, and
// the gaps between them. A branch that has been used is never a reader, so there is nothing else to hold
// back.
class Snapshots final : public xa::Snapshots {
 public:
  Snapshots(Connection& connection, OwnTable& votes, rm::LogTables& log_tables)
      : connection_(connection), votes_(votes), log_tables_(log_tables) {}

  void prepare_for_snapshot() override;
  void open_snapshot() override;
  void raise_barrier(const Barrier& barrier) override;
  bool renew_barrier() override;
  void clear_barrier() override;

 private:
  Connection& connection_;
  OwnTable& votes_;
  rm::LogTables& log_tables_;
  std::optional<ConnectionId> found_table_on_;
  std::optional<ConnectionId> shortened_waits_on_;
};

}  // namespace flextx::rm::mysql
