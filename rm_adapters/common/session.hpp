#pragma once

#include <exception>
#include <functional>
#include <string>
#include <vector>

#include "xa/code.hpp"
#include "xa/extension.hpp"

namespace flextx::rm {

// What a server or an adapter has to say although no call has failed.
struct Notice {
  enum class Level { info, warning };

  Level level;
  std::string text;  // one line, which may hold any other character
};

// Called on the thread that is using the connection.
using NoticeHandler = std::function<void(const Notice&)>;

// Waits for the answer to a command that has been sent.
using Answer = std::function<xa::Code()>;

inline Answer answered(xa::Code code = xa::Code::ok) {
  return [code] { return code; };
}

// Throws the exception that is being handled.
inline Answer failed_answer() {
  return [error = std::current_exception()]() -> xa::Code { std::rethrow_exception(error); };
}

// For a branch that has nothing to keep, and whose commit says that it was sound.
inline Answer as_read_only_vote(Answer commit) {
  return [commit = std::move(commit)] {
    commit();
    return xa::Code::read_only;
  };
}

enum class Ending { commit, rollback };

// What an adapter has to provide: one connection, and the database's side of each XA call. ResourceManager
// checks the arguments and the state tables first. Any result but XA_OK and XA_RDONLY is thrown, as
// xa::Failure.
//
// Where a server has a synchronous replica, what it shows may not have reached that yet. A prepare or a
// commit succeeds, and fate() lets a decision go, only when the replica is known to have it. Otherwise they
// throw XAER_RMFAIL, as if the reply had been lost. A commit that has written vouches for all that came
// before it.
class Session : public xa::Extension {
 public:
  // Does nothing if the connection is usable. The native handle stays the same.
  virtual void connect() = 0;
  // An unprepared branch is rolled back. A prepared one is left for any connection to finish.
  virtual void disconnect() noexcept = 0;

  virtual Answer begin(const xa::Xid& xid) = 0;
  // For a manager that never reuses an XID, and so needs no answer from the server: it may be told later.
  virtual Answer begin_lazily(const xa::Xid& xid) { return begin(xid); }
  // Throws XA_RB* if the work can only be rolled back.
  virtual void end() = 0;
  // The application goes on working in a branch that end() has passed, and end() will be called again.
  virtual void rejoin() {}
  virtual Answer prepare() = 0;
  virtual Answer commit_one_phase() = 0;
  virtual Answer rollback_unprepared() = 0;

  // For the branch that this session holds or, if it holds none, for any.
  virtual Answer finish_prepared(const xa::Xid& xid, Ending ending) = 0;
  virtual std::vector<xa::Xid> scan() = 0;
  // Returns once a failover to a synchronous replica would keep all that the server has shown so far.
  virtual void await_replicas() {}
  virtual void forget(const xa::Xid& /*xid*/) {}

  // Before connect(), which then takes the application's handle instead of making one. See xa::Driver::adopt.
  virtual void adopt(void* /*handle*/, const std::string& /*identity*/) {
    throw xa::Failure(xa::Code::invalid, "its adapter cannot use a connection of the application's");
  }
  // Called before connect(), if at all.
  virtual void pass_notices_to(const NoticeHandler& handler) { notice_handler_ = handler; }
  void notify(Notice::Level level, std::string text) const {
    if (notice_handler_) notice_handler_({level, std::move(text)});
  }

  std::string error() const final { return error_; }
  xa::DatabaseError cause() const final { return cause_; }
  void set_error(std::string error, xa::DatabaseError cause) {
    error_ = std::move(error);
    cause_ = std::move(cause);
  }

 private:
  NoticeHandler notice_handler_;
  std::string error_;
  xa::DatabaseError cause_;
};

template <class Step>
bool succeeds(const Step& step) {
  try {
    step();
    return true;
  } catch (const xa::Failure&) {
    return false;
  }
}

// For a prepared branch that stays prepared. XA gives xa_rollback no XA_RETRY.
inline xa::Failure try_later(Ending ending, const std::string& reason) {
  return {ending == Ending::commit ? xa::Code::retry : xa::Code::rm_failed, reason};
}

}  // namespace flextx::rm
