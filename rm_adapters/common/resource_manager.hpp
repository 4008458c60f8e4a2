#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {

class ResourceManager;

// The branches that are open on one database. XA lets any thread prepare or finish a branch that has ended.
struct BranchTable {
  enum class State { active, suspended, idle, rollback_only, prepared, heuristic };

  struct Branch {
    State state = State::active;
    std::shared_ptr<Session> session;  // null once heuristic
    const ResourceManager* owner = nullptr;
    bool busy = false;                  // a call on it is under way
    std::optional<xa::Failure> reason;  // why it is rollback-only or heuristic
  };

  std::mutex mutex;
  std::map<xa::Xid, Branch> branches;
};

// XA's state tables for one thread of control, written once for all adapters. A connection carries one branch
// at a time, so a thread that leaves a branch unfinished and starts another gets another connection.
// Methods throw xa::Failure.
class ResourceManager {
 public:
  using SessionFactory = std::function<std::shared_ptr<Session>()>;

  ResourceManager(SessionFactory new_session, std::shared_ptr<BranchTable> table);
  ~ResourceManager() { close_connections(); }

  const std::shared_ptr<Session>& session() const { return session_; }
  bool has_been_open() const { return has_been_open_; }
  // Whether the last Answer would return without waiting.
  bool answer_is_ready() const;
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

  // XAER_RMFAIL closes the resource manager; xa_open reconnects.
  void note_failure() { open_ = false; }

 private:
  using State = BranchTable::State;
  using Branch = BranchTable::Branch;
  using Command = std::function<Answer(Session&)>;
  using Transition = std::function<std::optional<State>(xa::Code)>;

  void require_open() const;
  void close_connections() noexcept;
  bool session_is_taken() const;
  Session& free_session();
  std::shared_ptr<Session> spare_session();
  Answer start_new(const xa::Xid& xid);
  Answer reassociate(const xa::Xid& xid, State from);
  Answer vote(const xa::Xid& xid, const Branch& branch);
  Answer refuse(const xa::Xid& xid, const Branch& branch);
  Answer finish_prepared(const xa::Xid& xid, const std::optional<Branch>& branch, Ending ending);

  std::optional<Branch> acquire(const xa::Xid& xid, std::initializer_list<State> allowed);
  void release(const xa::Xid& xid, std::optional<State> next, std::optional<xa::Failure> reason = {});
  Answer perform(const xa::Xid& xid, const std::shared_ptr<Session>& session, const Command& send,
                 Transition next);

  SessionFactory new_session_;
  std::shared_ptr<BranchTable> table_;
  std::shared_ptr<Session> session_;
  std::shared_ptr<Session> spare_;
  std::weak_ptr<Session> answering_;
  bool open_ = false;
  bool has_been_open_ = false;
  std::optional<xa::Xid> associated_;
  std::optional<std::vector<xa::Xid>> scan_;  // what the open scan has yet to return
};

}  // namespace flextx::rm
