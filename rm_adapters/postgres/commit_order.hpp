#pragma once

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// At SERIALIZABLE, PostgreSQL lets T2 overwrite what T1 has read, and commit first. But it refuses that if a
// third transaction, which is still under way, has read what T1 writes. The helper is that third one for all:
// it has read the whole of flextx_votes, and each branch writes there as it votes. See Zhang and others,
// "Sonata: Multi-Database Transactions Made Fast and Serializable" (2025).
class CommitOrder final : public xa::CommitOrder {
 public:
  // What follows BEGIN in a read-only branch. The server would overlook one that began as READ ONLY, and the
  // vote has to write.
  static constexpr std::array read_only_opening{"SELECT", "SAVEPOINT flextx_read_only",
                                                "SET TRANSACTION READ ONLY"};

  CommitOrder(SqlSession& database, Connection& connection, Routines& routines)
      : connection_(connection), routines_(routines), table_(vote_table(database)) {}

  void prepare_to_order() override { table_.require(); }
  std::uint64_t connections_made() const override { return connections_made_; }
  bool hides_restarts() const override { return connection_.is_pooled(); }
  bool needs_helper() const override { return true; }
  void become_helper(std::int64_t number) override;
  void rely_on_helper(std::int64_t number) override;

  std::string definition() const { return table_.definition(); }
  void note_new_connection() { ++connections_made_; }
  void note_new_branch() { helper_.reset(); }
  // What has to come before the prepare or the commit.
  void append_vote(std::string& command, bool is_read_only, bool switches_role);
  // Throws if it is the vote that has failed, for a reason of its own.
  void explain(const Response& response) const;

 private:
  Connection& connection_;
  Routines& routines_;
  OwnTable table_;
  std::string vote_;
  std::optional<std::int64_t> helper_;
  std::uint64_t connections_made_ = 0;
};

}  // namespace flextx::rm::postgres
