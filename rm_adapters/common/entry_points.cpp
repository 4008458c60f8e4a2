#include "rm_adapters/common/entry_points.hpp"

#include <array>
#include <climits>
#include <future>
#include <map>
#include <shared_mutex>
#include <unordered_map>

#include "base/process.hpp"
#include "rm_adapters/common/resource_manager.hpp"

namespace flextx::rm {
namespace {

using xa::Code;
using xa::Failure;

constexpr int async_handle = 1;  // a connection has one call under way at a time
constexpr int first_reserved_rmid = INT_MIN;
constexpr int last_reserved_rmid = INT_MIN / 2;

struct Slot {
  // A call that was never completed would leave its branch acquired for good.
  ~Slot() {
    try {
      if (pending) pending();
    } catch (const std::exception&) {  // Ignored: nobody is left to tell.
    }
  }

  ResourceManager manager;
  bool reserved = false;
  Answer pending;
  std::shared_future<Code> polled;  // the same, once it is being read on another thread

  // An answer can take several replies and further commands, so no socket can tell whether it is ready. The
  // slot takes no other call until the answer has been read.
  bool answer_is_ready() noexcept {
    try {
      if (!polled.valid()) {
        polled = std::async(std::launch::async, pending).share();
        pending = [answer = polled] { return answer.get(); };
      }
      return polled.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    } catch (const std::exception&) {
      return true;  // no thread is to be had, so the caller waits after all
    }
  }

  // A reserved connection has an extension to ask. Another transaction manager has flextx_last_error().
  void set_error(std::string text, xa::DatabaseError cause = {}) const {
    if (reserved) return manager.session()->set_error(std::move(text), std::move(cause));
    base::last_error() = std::move(text);
  }
};

struct ThreadSlots : std::map<std::pair<const Adapter*, int>, std::unique_ptr<Slot>> {};

struct ProcessSlots {
  std::shared_mutex mutex;
  std::unordered_map<int, Slot*> reserved;
  int last_rmid = first_reserved_rmid;
  std::map<std::pair<const Adapter*, std::string>, std::shared_ptr<BranchTable>> tables;
};

// Spares each call the shared lock. Whoever uses a reserved rmid keeps its slot alive, and the next slot of
// that number comes a billion later.
struct RecentSlots : std::array<std::pair<int, Slot*>, 8> {};

Slot* find_reserved_slot(int rmid) {
  auto& recent = base::per_thread<RecentSlots>();
  auto& entry = recent.at(static_cast<unsigned>(rmid) % recent.size());
  if (entry.first == rmid) return entry.second;
  auto& process = base::per_process<ProcessSlots>();
  const std::shared_lock lock(process.mutex);
  const auto found = process.reserved.find(rmid);
  return found == process.reserved.end() ? nullptr : (entry = *found).second;
}

Slot* find_slot(const Adapter& adapter, int rmid) {
  if (Slot* const reserved = rmid <= last_reserved_rmid ? find_reserved_slot(rmid) : nullptr) return reserved;
  const auto& slots = base::per_thread<ThreadSlots>();
  const auto found = slots.find({&adapter, rmid});
  return found == slots.end() ? nullptr : found->second.get();
}

ResourceManager::SessionFactory session_factory(const Adapter& adapter, const std::string& url,
                                                const xa::Limits& limits, const NoticeHandler& on_notice) {
  return [&adapter, url, limits, on_notice] {
    std::unique_ptr<Session> session = adapter.make_session(url, limits);
    session->pass_notices_to(on_notice);
    return session;
  };
}

std::shared_ptr<BranchTable> shared_table(const Adapter& adapter, const std::string& url) {
  auto& process = base::per_process<ProcessSlots>();
  const std::lock_guard lock(process.mutex);
  auto& table = process.tables[{&adapter, url}];
  if (!table) table = std::make_shared<BranchTable>(true);
  return table;
}

template <class Work>
int guarded(Slot* slot, const Work& work) noexcept {
  try {
    if (slot != nullptr && slot->reserved) slot->set_error({});
    return static_cast<int>(work());
  } catch (const std::exception& error) {
    const Code code = xa::code_of(error);
    if (slot == nullptr) {
      base::last_error() = error.what();
    } else {
      slot->set_error(error.what(), xa::cause_of(error));
      if (code == Code::rm_failed) slot->manager.note_failure();
    }
    return static_cast<int>(code);
  }
}

int refuse(Code code, const char* reason) noexcept {
  return guarded(nullptr, [&]() -> Code { throw Failure(code, reason); });
}

void require_flags(long flags, long allowed) {
  if ((flags & ~allowed) != 0)
    throw Failure(Code::invalid, "the call was given a flag that it does not take");
}

Slot& require_ready(Slot* slot, long flags) {
  if (slot == nullptr) throw Failure(Code::protocol, "this thread has not opened that rmid; call xa_open");
  if (!slot->pending) return *slot;
  throw Failure((flags & TMASYNC) != 0 ? Code::async : Code::protocol,
                "a call is under way; call xa_complete");
}

// Makes a call, or with TMASYNC starts it and keeps its result, good or bad, for xa_complete.
template <class Send>
int dispatch(const Adapter& adapter, Slot* slot, long flags, Send send) noexcept {
  return guarded(slot, [&] {
    ResourceManager& manager = require_ready(slot, flags).manager;
    if ((flags & TMASYNC) == 0) return static_cast<int>(send(manager, flags)());
    if ((adapter.flags & TMUSEASYNC) == 0)
      throw Failure(Code::async, "this switch takes no asynchronous calls");
    try {
      slot->pending = send(manager, flags & ~TMASYNC);
    } catch (...) {
      slot->pending = failed_answer();
    }
    return async_handle;
  });
}

Answer send_call(ResourceManager& manager, Entry entry, const xa::Xid& xid, long flags) {
  if (!xid.valid()) throw Failure(Code::invalid, "the XID is null, or its lengths are out of range");
  switch (entry) {
    case Entry::start: require_flags(flags, TMJOIN | TMRESUME | TMNOWAIT); return manager.start(xid, flags);
    case Entry::end: return manager.end(xid, flags);
    case Entry::commit: require_flags(flags, TMONEPHASE | TMNOWAIT); return manager.commit(xid, flags);
    case Entry::prepare: require_flags(flags, TMNOFLAGS); return manager.prepare(xid);
    case Entry::rollback: require_flags(flags, TMNOFLAGS); return manager.rollback(xid);
    case Entry::forget: break;
  }
  require_flags(flags, TMNOFLAGS);
  return manager.forget(xid);
}

}  // namespace

int enter_open(const Adapter& adapter, const char* info, int rmid, long flags,
               void (*on_notice)(const Notice&)) noexcept {
  Slot* slot = find_slot(adapter, rmid);
  if (info == nullptr) return refuse(Code::invalid, "the open string is null; pass the database's URL");
  if (slot == nullptr || (!slot->reserved && !slot->pending && !slot->manager.is_in_use())) {
    const int made = guarded(nullptr, [&] {
      // NOLINTNEXTLINE(bugprone-unhandled-exception-at-new): guarded() handles it
      slot = new Slot{{session_factory(adapter, info, {}, on_notice), shared_table(adapter, info)}};
      base::per_thread<ThreadSlots>()[{&adapter, rmid}].reset(slot);
      return Code::ok;
    });
    if (made != XA_OK) return made;
  }
  return dispatch(adapter, slot, flags, [](ResourceManager& manager, long rest) {
    require_flags(rest, TMNOFLAGS);
    return manager.open();
  });
}

int enter_close(const Adapter& adapter, int rmid, long flags) noexcept {
  Slot* const slot = find_slot(adapter, rmid);
  if (slot == nullptr) {
    if (flags == TMNOFLAGS) return XA_OK;
    return refuse(flags == TMASYNC ? Code::async : Code::invalid,
                  "the rmid is closed already; pass TMNOFLAGS");
  }
  const int result = dispatch(adapter, slot, flags, [](ResourceManager& manager, long rest) {
    require_flags(rest, TMNOFLAGS);
    return manager.close();
  });
  if (result == XA_OK && !slot->reserved) base::per_thread<ThreadSlots>().erase({&adapter, rmid});
  return result;
}

int enter(const Adapter& adapter, Entry entry, const XID* xid, int rmid, long flags) noexcept {
  return dispatch(adapter, find_slot(adapter, rmid), flags, [&](ResourceManager& manager, long rest) {
    return send_call(manager, entry, xid != nullptr ? xa::Xid(*xid) : xa::Xid(), rest);
  });
}

int enter_recover(const Adapter& adapter, XID* xids, long count, int rmid, long flags) noexcept {
  Slot* const slot = find_slot(adapter, rmid);
  return guarded(slot, [&] {
    require_flags(flags, TMSTARTRSCAN | TMENDRSCAN);
    if (count < 0 || (xids == nullptr && count > 0))
      throw Failure(Code::invalid, "there is no room for the XIDs");
    return require_ready(slot, flags).manager.recover({xids, static_cast<std::size_t>(count)}, flags);
  });
}

int enter_complete(const Adapter& adapter, int* handle, int* result, int rmid, long flags) noexcept {
  Slot* const slot = find_slot(adapter, rmid);
  if (slot == nullptr || !slot->pending) return refuse(Code::protocol, "no asynchronous call is under way");
  const bool any = (flags & TMMULTIPLE) != 0;
  if (handle == nullptr || result == nullptr || (flags & ~(TMMULTIPLE | TMNOWAIT)) != 0 ||
      (!any && *handle != async_handle)) {
    return refuse(Code::invalid, "xa_complete was given a null pointer, a wrong handle or a wrong flag");
  }
  if ((flags & TMNOWAIT) != 0 && !slot->answer_is_ready()) return XA_RETRY;
  slot->polled = {};
  *handle = async_handle;
  *result = guarded(slot, std::exchange(slot->pending, nullptr));
  return XA_OK;
}

void* native_handle(const Adapter& adapter, int rmid) noexcept {
  Slot* const slot = find_slot(adapter, rmid);
  void* handle = nullptr;
  guarded(slot, [&] {
    handle = require_ready(slot, TMNOFLAGS).manager.native();
    return Code::ok;
  });
  return handle;
}

xa::Connection reserve(const Adapter& adapter, const std::string& url, const xa::Limits& limits,
                       const NoticeHandler& on_notice) {
  struct Reservation {
    ~Reservation() {
      auto& process = base::per_process<ProcessSlots>();
      const std::lock_guard lock(process.mutex);
      process.reserved.erase(rmid);
    }

    Slot slot;
    int rmid = 0;
  };
  // With a table of its own, no other thread can reach into the connection.
  const std::shared_ptr<Reservation> reservation(new Reservation{
      {{session_factory(adapter, url, limits, on_notice), std::make_shared<BranchTable>(false)}, true}});

  auto& process = base::per_process<ProcessSlots>();
  const std::lock_guard lock(process.mutex);
  do {
    process.last_rmid = process.last_rmid == last_reserved_rmid ? first_reserved_rmid : process.last_rmid + 1;
  } while (!process.reserved.try_emplace(process.last_rmid, &reservation->slot).second);
  reservation->rmid = process.last_rmid;
  return {reservation->rmid, {reservation, reservation->slot.manager.session().get()}};
}

}  // namespace flextx::rm
