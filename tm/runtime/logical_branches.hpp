#pragma once

#include <span>
#include <vector>

#include "tm/logical/script.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// A transaction's branches on the resources that use the logical log: their statements, and their way through
// each resource's gate.
class LogicalBranches {
 public:
  LogicalBranches(Coordinator& coordinator, const TransactionId& id) : coordinator_(coordinator), id_(id) {}

  // Before the branch starts. Throws xa::Failure.
  void admit(RmConnection& connection);
  // Null for a branch of another kind.
  Script* script(const RmConnection& connection);
  void savepoint(xa::Savepoint action, std::size_t depth) {
    for (Entry& entry : entries_) entry.script.savepoint(action, depth);
  }
  // After each statement. Throws xa::Failure once it is plain that the commit would have to log more than it
  // can. A lone writer logs nothing, and so has no limit.
  void require_room(std::span<const std::shared_ptr<RmConnection>> connections, std::size_t other_voters);

  // After the work. Unless it refuses the commit, the branches of `logical_writers` are then
  // inside their gates.
  base::Refusal pass(const std::vector<const RmConnection*>& logical_writers);
  // Whether that refusal was the fault of another transaction.
  bool was_overtaken() const { return was_overtaken_; }
  // For a transaction that has entered gates, and whose branches will not commit on their own connections. If
  // its decision is unknown, the gates close until that is settled.
  void withdraw(Decision decision);
  // For one of the logical writers: its place, which sorts as the order of their commits does, and
  // then its adapter's prepare token.
  std::string prepare_token(const RmConnection& connection);

 private:
  struct Entry {
    Resource* resource;
    Gate::Epoch admitted;
    Script script;
    Gate::Place place = 0;
  };

  Entry* find(const RmConnection& connection);

  Coordinator& coordinator_;
  const TransactionId id_;
  std::vector<Entry> entries_;
  bool was_overtaken_ = false;
};

}  // namespace flextx::tm
