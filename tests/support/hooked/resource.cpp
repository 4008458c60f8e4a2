#include "tests/support/hooked/resource.hpp"

#include <pthread.h>

#include <algorithm>
#include <csignal>
#include <map>
#include <mutex>
#include <set>

#include "xa/code.hpp"

namespace flextx::test {
namespace {

using Call = HookedResource::Call;

std::mutex mutex;

// A forked child goes on with its parent's state, so the mutex is held across the fork.
[[maybe_unused]] const int registered =
    pthread_atfork([] { mutex.lock(); }, [] { mutex.unlock(); }, [] { mutex.unlock(); });

struct State {
  HookedResource::Hook hook;
  std::vector<std::string> history;
  std::map<int, std::set<xa::Xid>> prepared;
  int last_rmid = -1;
} state;

int dispatch(const Call& call) {
  std::unique_lock lock(mutex);
  const HookedResource::Hook hook = state.hook;
  state.last_rmid = call.rmid;
  if (call.xid.valid())
    state.history.push_back(call.name + ((call.flags & TMONEPHASE) != 0 ? " one phase" : ""));
  lock.unlock();
  const int result = hook ? hook(call) : XA_OK;
  lock.lock();
  const bool finishes = call.name == "commit" || call.name == "rollback" || call.name == "forget";
  if ((call.name == "prepare" && result == XA_OK) || xa::is_heuristic(xa::Code{result}))
    state.prepared[call.rmid].insert(call.xid);
  if (finishes && result == XA_OK) state.prepared[call.rmid].erase(call.xid);
  return result;
}

int on_branch(const char* name, const XID* xid, int rmid, long flags) {
  return dispatch({name, xa::Xid(*xid), rmid, flags});
}

int recover(XID* xids, long count, int rmid, long flags) {
  if (const int result = dispatch({"recover", {}, rmid, flags}); result != XA_OK) return result;
  const std::lock_guard lock(mutex);
  int found = 0;
  for (const xa::Xid& xid : state.prepared[rmid]) {
    if (found < count - 1) xids[found++] = xid.raw();
  }
  return found;
}

}  // namespace
}  // namespace flextx::test

extern "C" {
xa_switch_t hooked_switch{
    "hooked",
    TMNOFLAGS,
    0,
    [](char*, int rmid, long flags) { return flextx::test::dispatch({"open", {}, rmid, flags}); },
    [](char*, int rmid, long flags) { return flextx::test::dispatch({"close", {}, rmid, flags}); },
    [](XID* xid, int rmid, long flags) { return flextx::test::on_branch("start", xid, rmid, flags); },
    [](XID* xid, int rmid, long flags) { return flextx::test::on_branch("end", xid, rmid, flags); },
    [](XID* xid, int rmid, long flags) { return flextx::test::on_branch("rollback", xid, rmid, flags); },
    [](XID* xid, int rmid, long flags) { return flextx::test::on_branch("prepare", xid, rmid, flags); },
    [](XID* xid, int rmid, long flags) { return flextx::test::on_branch("commit", xid, rmid, flags); },
    flextx::test::recover,
    [](XID* xid, int rmid, long flags) { return flextx::test::on_branch("forget", xid, rmid, flags); },
    nullptr,
};
}

namespace flextx::test {

HookedResource::HookedResource(Hook hook, long switch_flags) {
  const std::lock_guard lock(mutex);
  state = {std::move(hook)};
  hooked_switch.flags = switch_flags;
}

HookedResource::~HookedResource() { set_hook({}); }

std::string HookedResource::config(const std::string& name) {
  return "[resources." + name + "]\nlibrary = \"" FLEXTX_HOOKED_LIBRARY "\"\nswitch = \"hooked_switch\"\n";
}

HookedResource::Hook HookedResource::die_at(const std::string& call) {
  return [call](const Call& made) { return made.name == call ? raise(SIGKILL) : XA_OK; };
}

void HookedResource::set_hook(Hook hook) {
  const std::lock_guard lock(mutex);
  state.hook = std::move(hook);
}

std::vector<std::string> HookedResource::history() const {
  const std::lock_guard lock(mutex);
  return state.history;
}

std::vector<xa::Xid> HookedResource::prepared() const {
  const std::lock_guard lock(mutex);
  std::vector<xa::Xid> all;
  for (const auto& [rmid, xids] : state.prepared) std::ranges::copy(xids, std::back_inserter(all));
  return all;
}

int HookedResource::last_rmid() const {
  const std::lock_guard lock(mutex);
  return state.last_rmid;
}

}  // namespace flextx::test
