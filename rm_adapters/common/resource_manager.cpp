#include "rm_adapters/common/resource_manager.hpp"

#include <algorithm>

namespace flextx::rm {
namespace {

using xa::Code;
using xa::Failure;
using Next = std::optional<BranchTable::State>;

constexpr Next over = std::nullopt;

Next always_over(Code /*code*/) { return over; }

[[noreturn]] void no_such_branch() { throw Failure(Code::unknown_xid, "there is no such branch"); }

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
  open_ = has_been_open_ = true;
  return answered();
}

Answer ResourceManager::close() {
  if (associated_) throw Failure(Code::protocol, "a branch is active; call xa_end first");
  close_connections();
  open_ = false;
  scan_.reset();
  return answered();
}

void ResourceManager::close_connections() noexcept {
  std::vector<std::shared_ptr<Session>> sessions{session_};
  {
    const std::lock_guard lock(table_->mutex);
    std::erase_if(table_->branches, [&](const auto& entry) {
      const Branch& branch = entry.second;
      if (branch.owner != this || !branch.session) return false;
      // Another thread is finishing a busy one, and will be the last to hold its connection.
      if (branch.busy) std::erase(sessions, branch.session);
      if (!branch.busy) sessions.push_back(branch.session);
      return !branch.busy;
    });
  }
  for (const auto& session : sessions) session->disconnect();
}

bool ResourceManager::session_is_taken() const {
  const std::lock_guard lock(table_->mutex);
  return std::ranges::any_of(table_->branches,
                             [&](const auto& entry) { return entry.second.session == session_; });
}

Session& ResourceManager::free_session() {
  if (session_is_taken()) {
    std::shared_ptr<Session> fresh = new_session_();
    fresh->connect();
    session_ = std::move(fresh);
  }
  return *session_;
}

void* ResourceManager::native() {
  require_open();
  return associated_ ? session_->native() : free_session().native();
}

// Reserves a branch for one call. Empty if the table has none by that XID.
std::optional<BranchTable::Branch> ResourceManager::acquire(const xa::Xid& xid,
                                                            std::initializer_list<State> allowed) {
  require_open();
  const std::lock_guard lock(table_->mutex);
  const auto found = table_->branches.find(xid);
  if (found == table_->branches.end()) return std::nullopt;
  Branch& branch = found->second;
  const bool bound_to_thread = branch.state == State::active || branch.state == State::suspended;
  if (branch.busy || std::ranges::count(allowed, branch.state) == 0 ||
      (bound_to_thread && branch.owner != this)) {
    throw Failure(Code::protocol, "the branch is in no state for this call");
  }
  branch.busy = true;
  return branch;
}

void ResourceManager::release(const xa::Xid& xid, Next next, std::optional<Failure> reason) {
  std::shared_ptr<Session> last_owner;  // outlives the lock
  const std::lock_guard lock(table_->mutex);
  if (reason && xa::is_heuristic(reason->code())) next = State::heuristic;
  Branch& branch = table_->branches[xid];
  last_owner = branch.session;
  if (!next) {
    table_->branches.erase(xid);
    return;
  }
  branch = {*next, next == State::heuristic ? nullptr : branch.session, branch.owner, false,
            std::move(reason)};
}

// Sends a command for an acquired branch, and moves the branch on by the result, whenever that comes.
Answer ResourceManager::perform(const xa::Xid& xid, const std::shared_ptr<Session>& session,
                                const Command& send, Transition next) {
  answering_ = session;
  Answer answer;
  try {
    answer = send(*session);
  } catch (...) {
    answer = failed_answer();
  }
  return [this, xid, session, next = std::move(next), answer = std::move(answer)] {
    try {
      const Code code = answer();
      release(xid, next(code));
      return code;
    } catch (const std::exception& error) {
      const Code code = xa::code_of(error);
      // Nothing is known of the branch any more, except that it must not stay on its connection.
      if (code == Code::rm_failed) session->disconnect();
      release(xid, code == Code::rm_failed ? over : next(code), Failure(code, error.what()));
      throw;
    }
  };
}

bool ResourceManager::answer_is_ready() const {
  const std::shared_ptr<Session> session = answering_.lock();
  return !session || session->answer_is_ready();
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
  free_session();
  {
    const std::lock_guard lock(table_->mutex);
    if (!table_->branches.try_emplace(xid, Branch{State::active, session_, this, true}).second) {
      throw Failure(Code::duplicate_xid, "a branch with this XID exists");
    }
  }
  return perform(
      xid, session_, [&](Session& session) { return session.begin(xid); },
      [this, xid](Code code) {
        if (code != Code::ok) return over;
        associated_ = xid;
        return Next(State::active);
      });
}

Answer ResourceManager::reassociate(const xa::Xid& xid, State from) {
  const auto branch = acquire(xid, {from, State::rollback_only});
  if (!branch) no_such_branch();
  const bool doomed = branch->state == State::rollback_only;
  const bool own = branch->owner == this;
  release(xid, doomed || !own ? branch->state : State::active, branch->reason);
  if (doomed) throw Failure(*branch->reason);
  if (!own) throw Failure(Code::protocol, "only the thread that started a branch can join it");
  session_ = branch->session;
  associated_ = xid;
  return answered();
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
  if (associated_ == xid) associated_.reset();
  if (suspend) {
    release(xid, State::suspended);
    return answered(flags == how ? Code::ok : Code::no_migrate);
  }
  if (how == TMFAIL) {
    release(xid, State::rollback_only, Failure(Code::rb_rollback, "the branch was ended with TMFAIL"));
    return answered();
  }
  const auto check = [](Session& session) {
    session.end();
    return answered();
  };
  return perform(xid, branch->session, check,
                 [](Code code) { return code == Code::ok ? State::idle : State::rollback_only; });
}

Answer ResourceManager::prepare(const xa::Xid& xid) {
  const auto branch = acquire(xid, {State::idle, State::rollback_only});
  if (!branch) no_such_branch();
  return [answer = branch->state == State::idle ? vote(xid, *branch) : refuse(xid, *branch)] {
    try {
      return answer();
    } catch (const Failure& failure) {
      // xa_prepare has no heuristic results. The xa_rollback that must follow this one reports it.
      if (xa::is_heuristic(failure.code())) throw Failure(Code::rm_error, failure.what());
      throw;
    }
  };
}

Answer ResourceManager::vote(const xa::Xid& xid, const Branch& branch) {
  const bool stays = branch.session->affinity() != xa::Affinity::none;
  return perform(xid, branch.session, &Session::prepare,
                 [stays](Code code) { return code == Code::ok && stays ? Next(State::prepared) : over; });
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
    release(xid, State::heuristic, branch->reason);
    throw Failure(*branch->reason);
  }
  const auto finish = [&](Session& session) { return session.finish_prepared(xid, ending); };
  return perform(xid, branch ? branch->session : spare_session(), finish,
                 [held = branch.has_value()](Code code) {
                   return held && code == Code::retry ? Next(State::prepared) : over;
                 });
}

// A connection without a branch, which leaves that of an active branch in place.
std::shared_ptr<Session> ResourceManager::spare_session() {
  try {
    if (associated_ && !spare_) spare_ = new_session_();
    (associated_ ? *spare_ : free_session()).connect();
    return associated_ ? spare_ : session_;
  } catch (const Failure& failure) {
    throw Failure(Code::rm_failed, failure.what());  // from xa_commit, XAER_RMERR would mean "rolled back"
  }
}

Answer ResourceManager::forget(const xa::Xid& xid) {
  const auto branch = acquire(xid, {State::heuristic});
  if (!branch) no_such_branch();
  try {
    session_->forget(xid);
  } catch (const std::exception& error) {
    release(xid, State::heuristic, branch->reason);
    throw Failure(Code::rm_error, error.what());
  }
  release(xid, over);
  return answered();
}

int ResourceManager::recover(std::span<XID> page, long flags) {
  require_open();
  if ((flags & TMSTARTRSCAN) != 0) {
    scan_.reset();
    std::vector<xa::Xid> found = spare_session()->scan();
    const std::lock_guard lock(table_->mutex);
    for (const auto& [xid, branch] : table_->branches) {
      if (branch.state == State::heuristic && std::ranges::count(found, xid) == 0) found.push_back(xid);
    }
    scan_ = std::move(found);
  }
  if (!scan_) throw Failure(Code::invalid, "no scan is open; pass TMSTARTRSCAN");
  std::size_t count = 0;
  for (; count < page.size() && !scan_->empty(); scan_->pop_back()) page[count++] = scan_->back().raw();
  if ((flags & TMENDRSCAN) != 0) scan_.reset();
  return static_cast<int>(count);
}

}  // namespace flextx::rm
