#include "rm_adapters/sqlite/guard.hpp"

#include <boost/algorithm/string/predicate.hpp>
#include <thread>

namespace flextx::rm::sqlite {
namespace {

using namespace std::chrono_literals;
using xa::Code;

constexpr int steps_between_checks = 1000;
// A live branch clears its record right after it lets go of SQLite's lock.
constexpr base::Duration time_to_clear = 1s;

Guard& self(void* pointer) { return *static_cast<Guard*>(pointer); }

bool changes_schema(int action) {
  switch (action) {
    case SQLITE_ALTER_TABLE:
    case SQLITE_CREATE_INDEX:
    case SQLITE_CREATE_TABLE:
    case SQLITE_CREATE_TRIGGER:
    case SQLITE_CREATE_VIEW:
    case SQLITE_CREATE_VTABLE:
    case SQLITE_DROP_INDEX:
    case SQLITE_DROP_TABLE:
    case SQLITE_DROP_TRIGGER:
    case SQLITE_DROP_VIEW:
    case SQLITE_DROP_VTABLE:
    case SQLITE_ANALYZE: return true;
    default: return false;
  }
}

}  // namespace

Guard::Own::Own(Guard& guard) : guard_(guard) {
  sqlite3_mutex_enter(sqlite3_db_mutex(guard_.database_.handle()));
  was_own_ = std::exchange(guard_.own_, true);
}

Guard::Own::~Own() {
  guard_.own_ = was_own_;
  sqlite3_mutex_leave(sqlite3_db_mutex(guard_.database_.handle()));
}

Guard::Guard(const Database& database, RedoFile& redo, Recorder& recorder, base::Duration lock_wait)
    : database_(database), redo_(redo), recorder_(recorder), lock_wait_(lock_wait) {
  begin_branch();
  end_branch();
}

// A statement that the application has not finalized keeps the connection alive after this object.
Guard::~Guard() {
  sqlite3* const handle = database_.handle();
  sqlite3_set_authorizer(handle, nullptr, nullptr);
  sqlite3_trace_v2(handle, 0, nullptr, nullptr);
  sqlite3_busy_handler(handle, nullptr, nullptr);
  sqlite3_progress_handler(handle, 0, nullptr, nullptr);
  sqlite3_preupdate_hook(handle, nullptr, nullptr);
  sqlite3_rollback_hook(handle, nullptr, nullptr);
  sqlite3_commit_hook(handle, [](void*) { return 1; }, nullptr);
}

void Guard::begin_branch() {
  in_branch_ = true;
  sealed_ = false;
  cancelled_ = false;
  doom_.reset();
  install_hooks();

  sqlite3* const handle = database_.handle();
  // Setting the authorizer makes SQLite compile old statements again, so that it sees those too.
  sqlite3_set_authorizer(
      handle,
      [](void* guard, int action, const char* first, const char* second, const char* schema,
         const char*) noexcept { return self(guard).on_authorize(action, first, second, schema); },
      this);
  sqlite3_trace_v2(
      handle, SQLITE_TRACE_STMT,
      [](unsigned, void* guard, void*, void*) noexcept {
        self(guard).on_statement();
        return 0;
      },
      this);
  sqlite3_busy_handler(
      handle, [](void* guard, int attempts) noexcept { return self(guard).on_busy(attempts) ? 1 : 0; }, this);
  sqlite3_progress_handler(
      handle, steps_between_checks,
      [](void* guard) noexcept { return self(guard).watching() && self(guard).cancelled_ ? 1 : 0; }, this);
}

// Returns whether all three were ours already.
bool Guard::install_hooks() {
  sqlite3* const handle = database_.handle();
  const void* const on_update = sqlite3_preupdate_hook(
      handle,
      [](void* guard, sqlite3*, int operation, const char* schema, const char* table, sqlite3_int64 old_rowid,
         sqlite3_int64 new_rowid) noexcept {
        self(guard).on_change({operation, schema, table, old_rowid, new_rowid});
      },
      this);
  const void* const on_commit = sqlite3_commit_hook(
      handle, [](void* guard) noexcept { return self(guard).allows_commit() ? 0 : 1; }, this);
  const void* const on_rollback = sqlite3_rollback_hook(
      handle,
      [](void* guard) noexcept {
        if (self(guard).watching())
          self(guard).set_doom(Code::rb_rollback,
                               "a statement failed in a way that made SQLite roll the transaction back");
      },
      this);
  return on_update == this && on_commit == this && on_rollback == this;
}

void Guard::check_hooks() {
  if (!install_hooks())
    set_doom(Code::rb_protocol,
             "the application replaced SQLite's pre-update, commit or rollback hook; flextx needs them");
}

void Guard::set_doom(Code code, const std::string& reason) {
  if (!doom_) doom_.emplace(code, reason);
}

void Guard::enter() {
  if (doom_ || redo_.is_held()) return;
  try {
    const RedoFile::Entry entry = redo_.enter(base::deadline_in(lock_wait_), cancelled_);
    if (entry == RedoFile::Entry::busy)
      set_doom(Code::rb_timeout, "another transaction held the database for too long");
    if (entry == RedoFile::Entry::in_doubt)
      set_doom(Code::rb_transient, "the database has a branch in doubt; run flextx recover");
  } catch (const std::exception& error) {
    redo_.leave();
    set_doom(Code::rb_other, error.what());
  }
}

int Guard::on_authorize(int action, const char* first, const char* second, const char* schema) {
  if (own_) return SQLITE_OK;
  if (action == SQLITE_PRAGMA && second != nullptr) on_pragma(first);
  if (!in_branch_) return SQLITE_OK;
  if (action == SQLITE_TRANSACTION) return SQLITE_DENY;
  if (action == SQLITE_INSERT || action == SQLITE_UPDATE || action == SQLITE_DELETE) {
    recorder_.on_write_planned(schema != nullptr ? schema : "main", first);
  }
  const bool temporary = schema != nullptr && std::string_view(schema) == "temp";
  if (changes_schema(action) && !temporary) recorder_.give_up("it changes the schema");
  return SQLITE_OK;
}

void Guard::on_pragma(std::string_view name) {
  const auto is = [&](const char* other) { return boost::iequals(name, other); };
  pragma_changed_ |= is("synchronous") || is("journal_mode");
  if (in_branch_ && (is("user_version") || is("application_id") || is("schema_version") ||
                     is("writable_schema") || is("journal_mode"))) {
    recorder_.give_up("it sets PRAGMA " + std::string(name));
  }
}

void Guard::on_statement() {
  if (!watching()) return;
  enter();
  // An interrupt lasts while any statement is open, and would stop the ROLLBACK that frees the write lock.
  if (doom_ && sqlite3_txn_state(database_.handle(), nullptr) != SQLITE_TXN_WRITE)
    sqlite3_interrupt(database_.handle());
}

void Guard::on_change(const Recorder::Change& change) {
  if (!watching()) return;
  if (sealed_)
    return set_doom(Code::rb_protocol, "the application used the connection after the branch was prepared");
  const Own own(*this);
  recorder_.on_change(change);
}

bool Guard::on_busy(int attempts) {
  if (attempts == 0) busy_until_ = base::deadline_in(lock_wait_);
  if (watching() && (doom_ || cancelled_)) return false;
  if (base::has_passed(busy_until_)) {
    // This is how a deadlock between two databases ends, so it must not be possible to ignore it and commit.
    if (watching()) set_doom(Code::rb_timeout, "another connection held the database's lock for too long");
    return false;
  }
  std::this_thread::sleep_for(std::min(attempts + 1, 20) * 100us);
  return true;
}

bool Guard::allows_commit() {
  if (own_) return true;
  // After SQLite has rolled a branch back by itself, each further statement would commit on its own.
  if (in_branch_) return false;
  try {
    return redo_.wait_until_empty(base::deadline_in(time_to_clear));
  } catch (const std::exception&) {
    return false;
  }
}

}  // namespace flextx::rm::sqlite
