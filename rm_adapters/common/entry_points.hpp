// The C side of an adapter: its xa_switch_t, and the lookup from an rmid to its connection.
#pragma once

#include <xa.h>

#include <memory>
#include <string>
#include <string_view>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {

struct Adapter {
  std::string_view name;
  long flags;
  std::optional<sql::Dialect::Family> family;  // none if the resource takes no SQL
  xa::Traits traits;
  // Checks the URL and does no I/O.
  std::unique_ptr<Session> (*make_session)(const std::string& url, const xa::Limits& limits);
};

enum class Entry { start, end, rollback, prepare, commit, forget };

// An rmid belongs to the thread that opened it, as XA says, unless it comes from reserve().
int enter_open(const Adapter& adapter, const char* info, int rmid, long flags,
               void (*on_notice)(const Notice&)) noexcept;
int enter_close(const Adapter& adapter, int rmid, long flags) noexcept;
int enter(const Adapter& adapter, Entry entry, const XID* xid, int rmid, long flags) noexcept;
int enter_recover(const Adapter& adapter, XID* xids, long count, int rmid, long flags) noexcept;
int enter_complete(const Adapter& adapter, int* handle, int* result, int rmid, long flags) noexcept;

// Null, with the reason in base::last_error(), if the rmid is not open.
void* native_handle(const Adapter& adapter, int rmid) noexcept;

xa::Connection reserve(const Adapter& adapter, const std::string& url, const xa::Limits& limits,
                       const NoticeHandler& on_notice = {});

// For flextx's own manager. `entries` is what make_switch() has made of the adapter.
inline xa::Driver make_driver(const Adapter& adapter, const xa_switch_t& entries,
                              const NoticeHandler& on_notice = {}) {
  const auto connect = [&adapter, on_notice](const std::string& url, const xa::Limits& limits) {
    return reserve(adapter, url, limits, on_notice);
  };
  const auto adopt = [connect](const std::string& url, const xa::Limits& limits, void* handle,
                               const std::string& identity) {
    xa::Connection connection = connect(url, limits);
    static_cast<Session&>(*connection.extension).adopt(handle, identity);
    return connection;
  };
  return {&entries, connect, adapter.family, adapter.traits, adopt};
}

template <const Adapter& adapter, Entry entry>
int entry_point(XID* xid, int rmid, long flags) {
  return enter(adapter, entry, xid, rmid, flags);
}

template <const Adapter& adapter, void (*on_notice)(const Notice&)>
constexpr xa_switch_t make_switch() {
  xa_switch_t entries{
      {},
      adapter.flags,
      0,
      [](char* info, int rmid, long flags) { return enter_open(adapter, info, rmid, flags, on_notice); },
      [](char*, int rmid, long flags) { return enter_close(adapter, rmid, flags); },
      entry_point<adapter, Entry::start>,
      entry_point<adapter, Entry::end>,
      entry_point<adapter, Entry::rollback>,
      entry_point<adapter, Entry::prepare>,
      entry_point<adapter, Entry::commit>,
      [](XID* xids, long count, int rmid, long flags) {
        return enter_recover(adapter, xids, count, rmid, flags);
      },
      entry_point<adapter, Entry::forget>,
      [](int* handle, int* result, int rmid, long flags) {
        return enter_complete(adapter, handle, result, rmid, flags);
      },
  };
  adapter.name.copy(entries.name, RMNAMESZ - 1);
  return entries;
}

}  // namespace flextx::rm
