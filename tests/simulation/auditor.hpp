#pragma once

#include <set>

#include "tests/simulation/node.hpp"

namespace flextx::test {

// Opens snapshots, and judges what they have seen.
class Auditor {
 public:
  Auditor(World& world, Invariants& invariants) : world_(world), env_(world.env), invariants_(invariants) {}

  void audit(Node& node);
  // Once it is known which transactions were tampered with.
  void check_outcomes();

 private:
  struct Snapshot {
    std::size_t number;
    std::set<std::size_t> acknowledged;      // the transactions, before it began
    std::vector<const ServerBranch*> views;  // its own branches
  };

  using Unit = std::pair<char, std::size_t>;  // that commits as one, as the trace names it

  std::optional<Unit> unit_of(const ServerBranch& branch) const;
  void read(tm::Transaction& transaction, const tm::Snapshots::Request& request, Snapshot& snapshot);
  void check(const Snapshot& snapshot);

  World& world_;
  Environment& env_;
  Invariants& invariants_;
  std::size_t begun_ = 0;
  std::vector<Snapshot> opened_;
};

}  // namespace flextx::test
