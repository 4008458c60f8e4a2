#pragma once

#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "tm/log/decision_log.hpp"

namespace flextx::tm {

// This process's transactions between their first prepare or call, and their last commit. It is what keeps
// its own recovery away from the branches that a thread is working on. Thread-safe.
class TransactionTable {
 public:
  using CommitRecords = tm::CommitRecords;

  struct Status {
    bool may_commit;      // although there is no decision yet
    CommitRecord record;  // without participants until there is one
  };

  // A transaction is pinned from before its first prepare until no thread is working on it.
  void pin(const TransactionId& id);
  void unpin(const TransactionId& id);

  // It will never commit. Does nothing unless it is pinned.
  void set_rollback_only(const TransactionId& id);

  // While pinned.
  void remember_commit(const TransactionId& id, CommitRecord record);
  // Keeps recovery away from a decision whose commit is on its way although no thread waits for the reply.
  void pin_until(const TransactionId& id, base::Instant until);
  // When this was the decision's last branch: the resources of those that had prepared logically.
  std::optional<std::vector<std::string>> finish(const TransactionId& id, const std::string& resource);

  // Instead of unpin(), if the log may or may not have the decision. It stays pinned until it is settled.
  void mark_unsettled(const TransactionId& id, CommitRecord record);
  CommitRecords take_unsettled();

  // The decisions that are recovery's to deliver, with their unfinished branches.
  CommitRecords unpinned(base::Instant now) const;
  // For a transaction that has prepared a branch: whether this process will not commit it.
  bool is_over(const TransactionId& id) const;
  // Empty if it is over.
  std::optional<Status> look_up(const TransactionId& id) const;

 private:
  struct Entry {
    int pins = 0;
    bool is_rollback_only = false;
    CommitRecord record;
    std::vector<std::string> logical_resources;
    base::Instant pinned_until{};

    bool is_spent() const { return pins == 0 && record.participants.empty(); }
  };

  mutable std::mutex mutex_;
  std::map<TransactionId, Entry> entries_;
  CommitRecords unsettled_;
};

}  // namespace flextx::tm
