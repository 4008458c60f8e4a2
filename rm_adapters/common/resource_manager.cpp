#include "rm_adapters/common/resource_manager.hpp"

namespace flextx::rm {
namespace {

using xa::Code;
using xa::Failure;
using Next = std::optional<BranchTable::State>;

constexpr Next over = std::nullopt;

Next always_over(Code /*code*/) { return over; }

[[noreturn]] void no_such_branch() { throw Failure(Code::unknown_xid, "there is no such branch"); }

// Another manager forgets its decision for a branch that a scan lacks, so the replicas have to lack it too.
std::vector<xa::Xid> scan_durably(Session& session) {
  std::vector<xa::Xid> prepared = session.scan();
  try {
    session.await_replicas();
  } catch (const Failure& failure) {
    throw Failure(failure.code() == Code::rm_failed ? Code::rm_failed : Code::rm_error, failure.what());
  }
  return prepared;
}

}  // namespace

ResourceManager::ResourceManager(SessionFactory new_session, std::shared_ptr<BranchTable> table)
    : new_session_(std::move(new_session)), table_(std::move(table)), session_(new_session_()) {}

void ResourceManager::require_open() const {
  if (!open_) throw Failure(Code::protocol, "the resource manager is not open; call xa_open");
}

Answer ResourceManager::open() {
  try {
    if (!associated_ && !session_is_taken()) session_->connect();
  } catch (const Failure& failure) {
    throw Failure(Code::rm_error, failure.what());
  }
  open_ = in_use_ = true;
  return answered();
}

Answer ResourceManager::close() {
  if (associated_) throw Failure(Code::protocol, "a branch is active; call xa_end first");
  close_connections();
  open_ = in_use_ = false;
  scan_.reset();
  return answered();
}

void ResourceManager::close_connections() noexcept {
  for (const auto& [xid, branch] : table_->acquire_for_close(this)) {
    branch.session->disconnect();
    if (branch.state == State::prepared) {
      table_->detach(xid);
    } else {
      table_->release(xid, over);
    }
  }
  if (!session_is_taken()) session_->disconnect();
  spare_.reset();
}

// A live connection without a branch, which leaves that of an active branch in place.
std::shared_ptr<Session> ResourceManager::spare_session() {
  try {
    std::shared_ptr<Session>& session = associated_ ? spare_ : session_;
    if (!session || table_->holds(*session)) session = new_session_();
    session->connect();
    return session;
  } catch (const Failure& failure) {
    throw Failure(Code::rm_failed, failure.what());  // from xa_commit, XAER_RMERR would mean "rolled back"
  }
}

void* ResourceManager::native() {
  require_open();
  if (associated_) return associated_->session->native();
  // A connection that is in use is not reconnected here, as that would cut a local transaction in two.
  return (session_is_taken() ? spare_session() : session_)->native();
}

std::optional<BranchTable::Branch> ResourceManager::acquire(const xa::Xid& xid,
                                                            std::initializer_list<State> allowed) {
  require_open();
  return table_->acquire(xid, allowed, this);
}

// Sends a command for an acquired branch, and moves the branch on by the result, whenever that comes.
template <class Command>
Answer ResourceManager::perform(const xa::Xid& xid, std::shared_ptr<Session> session, Command send,
                                Transition next) {
  call_.xid = xid;
  call_.session = std::move(session);
  call_.next = next;
  try {
    call_.answer = std::invoke(send, *call_.session);
  } catch (...) {
    call_.answer = failed_answer();
  }
  return [this] { return conclude(); };
}

Code ResourceManager::conclude() {
  const std::shared_ptr<Session> session = std::move(call_.session);
  try {
    const Code code = std::exchange(call_.answer, nullptr)();
    const Next state = call_.next(code);
    if (state == State::active) associated_ = {call_.xid, session};
    if (state == State::prepared && session->affinity() == xa::Affinity::none) {
      table_->detach(call_.xid);
    } else {
      table_->release(call_.xid, state);
    }
    return code;
  } catch (const std::exception& error) {
    const Code code = xa::code_of(error);
    // Nothing is known of the branch any more, except that it must not stay on its connection.
    if (code == Code::rm_failed) session->disconnect();
    table_->release(call_.xid, code == Code::rm_failed ? over : call_.next(code),
                    Failure(code, error.what(), xa::cause_of(error)));
    throw;
  }
}

Answer ResourceManager::start(const xa::Xid& xid, long flags) {
  require_open();
  const bool join = (flags & TMJOIN) != 0;
  const bool resume = (flags & TMRESUME) != 0;
  if (join && resume) throw Failure(Code::invalid, "TMJOIN and TMRESUME exclude each other");
  if (associated_) throw Failure(Code::protocol, "another branch is active; call xa_end first");
  return join || resume ? reassociate(xid, join ? State::idle : State::suspended) : start_new(xid);
}

Answer ResourceManager::start_new(const xa::Xid& xid) {
  // Another thread may have closed the connection along with its last branch. flextx's own manager would
  // rather hear of a lost one, which tells it to scan.
  if (table_->is_shared() || session_is_taken()) spare_session();
  table_->add(xid, session_, this);
  const auto begin = [&](Session& session) {
    return table_->is_shared() ? session.begin(xid) : session.begin_lazily(xid);
  };
  return perform(xid, session_, begin,
                 [](Code code) { return code == Code::ok ? Next(State::active) : over; });
}

Answer ResourceManager::reassociate(const xa::Xid& xid, State from) {
  const auto branch = acquire(xid, {from, State::rollback_only});
  if (!branch) no_such_branch();
  if (branch->state == State::rollback_only) {
    table_->release(xid, State::rollback_only, branch->reason);
    throw Failure(*branch->reason);
  }
  const auto rejoin = [&](Session& session) {
    if (from == State::idle) session.rejoin();
    return answered();
  };
  return perform(xid, branch->session, rejoin,
                 [](Code code) { return Next(code == Code::ok ? State::active : State::rollback_only); });
}

Answer ResourceManager::end(const xa::Xid& xid, long flags) {
  const long how = flags & ~TMMIGRATE;
  const bool suspend = how == TMSUSPEND;
  if (!suspend && flags != TMSUCCESS && flags != TMFAIL) {
    throw Failure(Code::invalid, "xa_end takes one of TMSUCCESS, TMFAIL and TMSUSPEND");
  }
  const auto branch =
      suspend ? acquire(xid, {State::active}) : acquire(xid, {State::active, State::suspended});
  if (!branch) no_such_branch();
  if (associated_ && associated_->xid == xid) associated_.reset();
  if (suspend) {
    table_->release(xid, State::suspended);
    return answered(flags == how ? Code::ok : Code::no_migrate);
  }
  if (how == TMFAIL) {
    table_->release(xid, State::rollback_only,
                    Failure(Code::rb_rollback, "the branch was ended with TMFAIL"));
    return answered();
  }
  const auto check = [](Session& session) {
    session.end();
    return answered();
  };
  return perform(xid, branch->session, check,
                 [](Code code) { return Next(code == Code::ok ? State::idle : State::rollback_only); });
}

Answer ResourceManager::prepare(const xa::Xid& xid) {
  const auto branch = acquire(xid, {State::idle, State::rollback_only});
  if (!branch) no_such_branch();
  branch->state == State::idle ? vote(xid, *branch) : refuse(xid, *branch);
  return [this] {
    try {
      return conclude();
    } catch (const Failure& failure) {
      // xa_prepare has no heuristic results. The xa_rollback that must follow this one reports it.
      if (xa::is_heuristic(failure.code())) throw Failure(Code::rm_error, failure.what());
      throw;
    }
  };
}

Answer ResourceManager::vote(const xa::Xid& xid, const Branch& branch) {
  return perform(xid, branch.session, &Session::prepare,
                 [](Code code) { return code == Code::ok ? Next(State::prepared) : over; });
}

// Answers a request to prepare or commit a rollback-only branch.
Answer ResourceManager::refuse(const xa::Xid& xid, const Branch& branch) {
  const auto roll_back = [&](Session& session) -> Answer {
    session.rollback_unprepared()();
    throw Failure(*branch.reason);
  };
  return perform(xid, branch.session, roll_back, always_over);
}

Answer ResourceManager::commit(const xa::Xid& xid, long flags) {
  if ((flags & TMONEPHASE) == 0)
    return finish_prepared(xid, acquire(xid, {State::prepared, State::heuristic}), Ending::commit);
  const auto branch = acquire(xid, {State::idle, State::rollback_only, State::heuristic});
  if (!branch) no_such_branch();
  if (branch->state == State::heuristic) return finish_prepared(xid, branch, Ending::commit);
  if (branch->state == State::rollback_only) return refuse(xid, *branch);
  return perform(xid, branch->session, &Session::commit_one_phase, always_over);
}

Answer ResourceManager::rollback(const xa::Xid& xid) {
  const auto branch = acquire(xid, {State::idle, State::rollback_only, State::prepared, State::heuristic});
  if (!branch || branch->state == State::prepared || branch->state == State::heuristic) {
    return finish_prepared(xid, branch, Ending::rollback);
  }
  return perform(xid, branch->session, &Session::rollback_unprepared, always_over);
}

Answer ResourceManager::finish_prepared(const xa::Xid& xid, const std::optional<Branch>& branch,
                                        Ending ending) {
  if (branch && branch->state == State::heuristic) {
    table_->release(xid, State::heuristic, branch->reason);
    throw Failure(*branch->reason);
  }
  std::shared_ptr<Session> session = branch ? branch->session : nullptr;
  try {
    if (!session) session = spare_session();
  } catch (const std::exception&) {
    if (branch) table_->release(xid, State::prepared);
    throw;
  }
  const auto finish = [&](Session& chosen) { return chosen.finish_prepared(xid, ending); };
  const Transition stays_if_busy = [](Code code) {
    return code == Code::retry ? Next(State::prepared) : over;
  };
  return perform(xid, std::move(session), finish, branch ? stays_if_busy : always_over);
}

Answer ResourceManager::forget(const xa::Xid& xid) {
  const auto branch = acquire(xid, {State::heuristic});
  if (!branch) no_such_branch();
  try {
    (session_is_taken() ? spare_session() : session_)->forget(xid);
  } catch (const std::exception& error) {
    table_->release(xid, State::heuristic, branch->reason);
    throw Failure(Code::rm_error, error.what());
  }
  table_->release(xid, over);
  return answered();
}

int ResourceManager::recover(std::span<XID> page, long flags) {
  require_open();
  if ((flags & TMSTARTRSCAN) != 0) {
    scan_.reset();
    const std::shared_ptr<Session> session = spare_session();
    scan_ = table_->reconcile(table_->is_shared() ? scan_durably(*session) : session->scan());
  }
  if (!scan_) throw Failure(Code::invalid, "no scan is open; pass TMSTARTRSCAN");
  std::size_t count = 0;
  for (; count < page.size() && !scan_->empty(); scan_->pop_back()) page[count++] = scan_->back().raw();
  if ((flags & TMENDRSCAN) != 0) scan_.reset();
  return static_cast<int>(count);
}

}  // namespace flextx::rm
