#pragma once

#include <initializer_list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {

// The branches that this process has on one database. XA lets any thread join, prepare or finish a branch
// that has ended, so a call first acquires its branch, and with it the branch's connection. Thread-safe.
class BranchTable {
 public:
  enum class State { active, suspended, idle, rollback_only, prepared, heuristic };
  using Owner = const void*;

  struct Branch {
    State state = State::active;
    std::shared_ptr<Session> session;   // null once any connection will do
    Owner owner = nullptr;              // who made the last call on it
    bool busy = false;                  // it is acquired
    std::optional<xa::Failure> reason;  // why it is rollback-only or heuristic
  };

  // flextx's own connections have a table each, and use no XID twice. Those of another manager share one.
  explicit BranchTable(bool shared) : shared_(shared) {}
  bool is_shared() const { return shared_; }

  // Adds an active branch, acquired. Throws XAER_DUPID.
  void add(const xa::Xid& xid, std::shared_ptr<Session> session, Owner owner);
  // Empty if there is none by that XID. Throws XAER_PROTO if it is in another state, or another thread's.
  std::optional<Branch> acquire(const xa::Xid& xid, std::initializer_list<State> allowed, Owner owner);
  // With no next state the branch is over.
  void release(const xa::Xid& xid, std::optional<State> next, std::optional<xa::Failure> reason = {});
  // Releases a prepared branch, which needs its connection no longer.
  void detach(const xa::Xid& xid);
  // Acquires the branches that cannot keep their connections when their owner closes.
  std::map<xa::Xid, Branch> acquire_for_close(Owner owner);

  bool holds(const Session& session) const;
  // Adds the heuristic branches to a database's list, and drops the detached ones that it lacks.
  std::vector<xa::Xid> reconcile(const std::vector<xa::Xid>& listed);

 private:
  std::unique_lock<std::mutex> lock_if_shared() const {
    return shared_ ? std::unique_lock(mutex_) : std::unique_lock<std::mutex>();
  }

  const bool shared_;
  mutable std::mutex mutex_;
  std::map<xa::Xid, Branch> branches_;
};

}  // namespace flextx::rm
