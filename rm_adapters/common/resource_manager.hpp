#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "rm_adapters/common/branch_table.hpp"

namespace flextx::rm {

// XA's state tables for one thread of control, written once for all adapters. A connection carries one branch
// at a time, so a thread that leaves a branch unfinished and starts another gets another connection.
// Methods throw xa::Failure.
class ResourceManager {
 public:
  using SessionFactory = std::function<std::shared_ptr<Session>()>;

  ResourceManager(SessionFactory new_session, std::shared_ptr<BranchTable> table);
  ~ResourceManager() { close_connections(); }

  const std::shared_ptr<Session>& session() const { return session_; }
  // From xa_open to xa_close, even if a failure has come between.
  bool is_in_use() const { return in_use_; }
  // The connection of the active branch or, outside one, a connection for local work.
  void* native();

  Answer open();
  Answer close();
  Answer start(const xa::Xid& xid, long flags);
  Answer end(const xa::Xid& xid, long flags);
  Answer prepare(const xa::Xid& xid);
  Answer commit(const xa::Xid& xid, long flags);
  Answer rollback(const xa::Xid& xid);
  Answer forget(const xa::Xid& xid);
  int recover(std::span<XID> page, long flags);

  // XAER_RMFAIL closes the resource manager; xa_open reconnects. While a branch is active the failure was
  // another connection's, and the branch has to be able to end.
  void note_failure() { open_ = open_ && associated_.has_value(); }

 private:
  using State = BranchTable::State;
  using Branch = BranchTable::Branch;
  // The state of a branch after a call with this result; none if it is over.
  using Transition = std::optional<State> (*)(xa::Code);

  struct Association {
    xa::Xid xid;
    std::shared_ptr<Session> session;
  };

  struct Call {
    xa::Xid xid;
    std::shared_ptr<Session> session;
    Transition next = nullptr;
    Answer answer;
  };

  void require_open() const;
  void close_connections() noexcept;
  bool session_is_taken() const { return table_->holds(*session_); }
  std::shared_ptr<Session> spare_session();
  Answer start_new(const xa::Xid& xid);
  Answer reassociate(const xa::Xid& xid, State from);
  Answer vote(const xa::Xid& xid, const Branch& branch);
  Answer refuse(const xa::Xid& xid, const Branch& branch);
  Answer finish_prepared(const xa::Xid& xid, const std::optional<Branch>& branch, Ending ending);

  std::optional<Branch> acquire(const xa::Xid& xid, std::initializer_list<State> allowed);
  template <class Command>
  Answer perform(const xa::Xid& xid, std::shared_ptr<Session> session, Command send, Transition next);
  xa::Code conclude();

  SessionFactory new_session_;
  std::shared_ptr<BranchTable> table_;
  std::shared_ptr<Session> session_;  // for the next branch, and for local work
  std::shared_ptr<Session> spare_;    // for calls that come while a branch is active
  bool open_ = false;
  bool in_use_ = false;
  std::optional<Association> associated_;
  Call call_;                                 // the one under way
  std::optional<std::vector<xa::Xid>> scan_;  // what the open scan has yet to return
};

}  // namespace flextx::rm
