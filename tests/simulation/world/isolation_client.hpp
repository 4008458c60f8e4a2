#pragma once

#include "tests/simulation/world/table_client.hpp"
#include "xa/isolation.hpp"

namespace flextx::test {

// Ordered commits and snapshots as the adapters give them. Nothing here has a conflict over data. A barrier
// is a lock of its branch, and so falls with that.
class IsolationClient final : public xa::CommitOrder, public xa::Snapshots {
 public:
  IsolationClient(Environment& env, Server& server, Line& line) : env_(env), server_(server), line_(line) {}

  void note_new_connection() { ++connections_made_; }
  // Before a branch is called a reader.
  void pass_barrier();

  std::uint64_t connections_made() const override { return connections_made_; }
  bool needs_helper() const override { return server_.dialect() == Dialect::postgres; }
  void become_helper(std::int64_t number) override;
  void rely_on_helper(std::int64_t number) override;

  void open_snapshot() override;
  void raise_barrier(const Barrier& barrier) override;
  bool renew_barrier() override;

 private:
  void ask(const std::function<void()>& query);

  Environment& env_;
  Server& server_;
  Line& line_;
  std::uint64_t connections_made_ = 0;
};

}  // namespace flextx::test
