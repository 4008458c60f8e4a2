#pragma once

#include <cstdint>
#include <mutex>
#include <string>
#include <unordered_map>
#include <vector>

#include "base/clock.hpp"
#include "tm/protocol/branch.hpp"

namespace flextx::tm {

// This run's transactions between their first prepare and their last commit. It is what keeps the run's own
// recovery away from the branches that a thread is working on. Thread-safe.
class Ledger {
 public:
  // A transaction is attended from before its first prepare until each thread that worked on it has left.
  void attend(std::uint64_t sequence);
  void leave(std::uint64_t sequence);

  // While attended.
  void decide(Decision decision);
  // Keeps recovery away from a decision whose commit is on its way although no thread waits for the reply.
  void shelter(std::uint64_t sequence, base::Instant until);
  // True when this was the decision's last branch.
  bool finish(std::uint64_t sequence, const std::string& resource);

  // The decisions that are recovery's to deliver, with their unfinished branches.
  std::vector<Decision> unattended(base::Instant now) const;
  // For a transaction that has prepared a branch: whether nobody will commit it.
  bool is_over(std::uint64_t sequence) const;

 private:
  struct Entry {
    int attendants = 0;
    Decision decision;
    base::Instant sheltered_until{};

    bool is_spent() const { return attendants == 0 && decision.participants.empty(); }
  };

  mutable std::mutex mutex_;
  std::unordered_map<std::uint64_t, Entry> entries_;
};

}  // namespace flextx::tm
