// SQLite has no call that tells which callbacks a connection has. So they are read from the sqlite3 object,
// at offsets that are measured on a connection of flextx's own, and they are put back through the usual
// calls.
#include "rm_adapters/sqlite/loan.hpp"

#include <algorithm>
#include <cstring>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm::sqlite {

struct Loan::Offsets {
  std::array<std::size_t, 4> hooks;  // the authorizer, and those for a commit, a rollback and an update
  std::size_t busy, busy_argument;
  std::size_t trace, trace_argument, trace_mask;
  std::size_t progress, progress_argument, progress_steps;
};

namespace {

using Offsets = Loan::Offsets;

using BusyHandler = int (*)(void*, int);
using TraceCallback = int (*)(unsigned, void*, void*, void*);
using ProgressHandler = int (*)(void*);

std::string copy_fields(sqlite3* connection) {
  return {reinterpret_cast<const char*>(connection), static_cast<std::size_t>(sqlite3_msize(connection))};
}

template <class T>
T field_at(const std::string& fields, std::size_t offset) {
  T value{};
  std::memcpy(static_cast<void*>(&value), fields.data() + offset, sizeof value);
  return value;
}

[[noreturn]] void unknown_layout() {
  throw xa::Failure(
      xa::Code::invalid,
      "flextx could not give the callbacks of a connection back in this build of SQLite; use the "
      "handle that flextx gives out");
}

Offsets measure() {
  const Database probe(":memory:", {});
  sqlite3* const handle = probe.handle();
  const auto find = [handle](auto wanted) {
    const std::string fields = copy_fields(handle);
    std::vector<std::size_t> found;
    for (std::size_t at = 0; at + sizeof wanted <= fields.size(); at += sizeof wanted) {
      if (field_at<decltype(wanted)>(fields, at) == wanted) found.push_back(at);
    }
    if (found.size() != 1) unknown_layout();
    return found.front();
  };
  // Their bodies differ, so that no linker gives two of them one address. None is ever called.
  const auto authorize = +[](void*, int, const char*, const char*, const char*, const char*) { return 1; };
  const auto on_commit = +[](void*) { return 2; };
  const auto on_rollback = +[](void* argument) { *static_cast<char*>(argument) = 3; };
  const auto on_update = +[](void* argument, sqlite3*, int, const char*, const char*, sqlite3_int64,
                             sqlite3_int64) { *static_cast<char*>(argument) = 4; };
  const BusyHandler on_busy = [](void*, int) { return 5; };
  const TraceCallback on_trace = [](unsigned, void*, void*, void*) { return 6; };
  const ProgressHandler on_progress = [](void*) { return 7; };
  constexpr int steps = 0x5EED1234;
  std::array<char, 4> arguments{};
  const auto argument = [&](std::size_t i) -> void* { return &arguments.at(i); };

  sqlite3_set_authorizer(handle, authorize, argument(0));
  sqlite3_commit_hook(handle, on_commit, argument(0));
  sqlite3_rollback_hook(handle, on_rollback, argument(0));
  sqlite3_preupdate_hook(handle, on_update, argument(0));
  sqlite3_busy_handler(handle, on_busy, argument(1));
  sqlite3_progress_handler(handle, steps, on_progress, argument(2));
  sqlite3_trace_v2(handle, SQLITE_TRACE_STMT, on_trace, argument(3));
  const std::string before = copy_fields(handle);
  sqlite3_trace_v2(handle, SQLITE_TRACE_ROW, on_trace, argument(3));
  const std::string after = copy_fields(handle);
  const auto mask = static_cast<std::size_t>(std::ranges::mismatch(before, after).in1 - before.begin());
  if (mask == after.size() || after[mask] != SQLITE_TRACE_ROW) unknown_layout();
  return {{find(authorize), find(on_commit), find(on_rollback), find(on_update)},
          find(on_busy),
          find(argument(1)),
          find(on_trace),
          find(argument(3)),
          mask,
          find(on_progress),
          find(argument(2)),
          find(steps)};
}

const Offsets& offsets() {
  static const Offsets measured = measure();
  return measured;
}

std::int64_t pragma_value(const Database& database, const char* name) {
  return database.first_row(std::string("PRAGMA ") + name).value().front().integer();
}

}  // namespace

Loan::Loan(const Database& database)
    : database_(database), offsets_(offsets()), fields_(copy_fields(database.handle())) {
  // An allocator may round the same size up in different ways, so only what is read has to be there.
  const Offsets& at = offsets_;
  if (fields_.size() <
      std::max({std::ranges::max(at.hooks), at.busy_argument, at.trace_argument, at.progress_steps}) +
          sizeof(void*))
    unknown_layout();
  if (std::ranges::any_of(at.hooks,
                          [&](std::size_t hook) { return field_at<void*>(fields_, hook) != nullptr; })) {
    throw xa::Failure(
        xa::Code::invalid,
        "the connection has an authorizer or a commit, rollback or pre-update hook, which flextx "
        "needs for itself; remove it, or end the transaction that the connection is enlisted in");
  }
  if (database.in_transaction())
    throw xa::Failure(xa::Code::invalid, "a transaction is open on the connection; finish it first");
  synchronous_ = pragma_value(database, "synchronous");
  busy_timeout_ = pragma_value(database, "busy_timeout");
  database.execute("PRAGMA synchronous = EXTRA");
}

Loan::~Loan() {
  sqlite3* const handle = database_.handle();
  const Offsets& at = offsets_;
  sqlite3_commit_hook(handle, nullptr, nullptr);
  sqlite3_exec(handle, ("PRAGMA synchronous = " + std::to_string(synchronous_)).c_str(), nullptr, nullptr,
               nullptr);
  sqlite3_busy_handler(handle, field_at<BusyHandler>(fields_, at.busy),
                       field_at<void*>(fields_, at.busy_argument));
  if (busy_timeout_ > 0) sqlite3_busy_timeout(handle, static_cast<int>(busy_timeout_));
  sqlite3_trace_v2(handle, field_at<std::uint8_t>(fields_, at.trace_mask),
                   field_at<TraceCallback>(fields_, at.trace), field_at<void*>(fields_, at.trace_argument));
  sqlite3_progress_handler(handle, field_at<int>(fields_, at.progress_steps),
                           field_at<ProgressHandler>(fields_, at.progress),
                           field_at<void*>(fields_, at.progress_argument));
}

}  // namespace flextx::rm::sqlite
