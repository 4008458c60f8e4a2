#include "rm_adapters/sqlite/guard.hpp"

#include <boost/algorithm/string/predicate.hpp>
#include <thread>

#include "sql/scanner.hpp"

namespace flextx::rm::sqlite {
namespace {

using namespace std::chrono_literals;
using xa::Code;

constexpr int steps_between_checks = 1000;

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

sql::Token first_word(sqlite3_stmt* statement) {
  const char* const sql = sqlite3_sql(statement);
  return sql::significant_token_from(sql != nullptr ? sql : "", 0, {sql::Dialect::Family::sqlite, false});
}

constexpr const char* lock_refused =
    "another connection held the database's lock, or wrote after this one had read";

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
  in_branch_ = needs_lock_ = true;
  sealed_ = has_looked_ = false;
  cancelled_ = false;
  may_have_committed_ = false;
  planned_write_ = false;
  rollback_reason_.reset();
  install_hooks();
  install_authorizer();

  sqlite3* const handle = database_.handle();
  sqlite3_trace_v2(
      handle, SQLITE_TRACE_STMT | SQLITE_TRACE_PROFILE,
      [](unsigned event, void* guard, void* statement, void*) noexcept {
        event == SQLITE_TRACE_STMT ? self(guard).on_statement()
                                   : self(guard).on_statement_end(static_cast<sqlite3_stmt*>(statement));
        return 0;
      },
      this);
  sqlite3_busy_handler(
      handle, [](void* guard, int attempts) noexcept { return self(guard).on_busy(attempts) ? 1 : 0; }, this);
  sqlite3_progress_handler(
      handle, steps_between_checks,
      [](void* guard) noexcept { return self(guard).watching() && self(guard).cancelled_ ? 1 : 0; }, this);
}

// This makes SQLite compile old statements again, so that the authorizer sees those too.
void Guard::install_authorizer() {
  sqlite3_set_authorizer(
      database_.handle(),
      [](void* guard, int action, const char* first, const char* second, const char* schema,
         const char*) noexcept { return self(guard).on_authorize(action, first, second, schema); },
      this);
}

// SQLite does not tell whose authorizer is set, so this compiles a statement and sees who is asked.
bool Guard::has_authorizer() {
  const Own own(*this);
  authorizer_called_ = false;
  sqlite3_stmt* probe = nullptr;
  sqlite3_prepare_v2(database_.handle(), "BEGIN", -1, &probe, nullptr);
  sqlite3_finalize(probe);
  return authorizer_called_;
}

bool Guard::take_pragma_change() { return std::exchange(pragma_changed_, false) || !has_authorizer(); }

Guard::Kept Guard::install_hooks() {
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
          self(guard).set_rollback_only(
              Code::rb_rollback, "a statement failed in a way that made SQLite roll the transaction back");
      },
      this);
  return {on_update == this, on_commit == this, on_rollback == this};
}

void Guard::check_hooks() {
  notice_error();
  notice_cancellation();
  const Kept kept = install_hooks();
  if (!kept.update || !kept.commit || !kept.rollback)
    set_rollback_only(
        Code::rb_protocol,
        "the application replaced SQLite's pre-update, commit or rollback hook; flextx needs them");
  const bool kept_authorizer = has_authorizer();
  may_have_committed_ |= !kept.commit && (!kept_authorizer || !database_.in_transaction());
  if (kept_authorizer) return;
  install_authorizer();
  pragma_changed_ = has_state_ = true;
  recorder_.give_up("the application replaced SQLite's authorizer, which flextx needs to see all of it");
}

void Guard::notice_cancellation() {
  if (cancelled_) set_rollback_only(Code::rb_timeout, "the transaction timed out");
}

// SQLite undoes only the statement, and has no hook for its failure. The code stays until some later call
// succeeds, so each hook looks.
void Guard::notice_error() {
  const int code = sqlite3_errcode(database_.handle()) & 0xFF;
  switch (code) {
    case SQLITE_BUSY:
    case SQLITE_PROTOCOL: return set_rollback_only(Code::rb_transient, lock_refused, {"", code});
    case SQLITE_CANTOPEN:
    case SQLITE_CORRUPT:
    case SQLITE_FULL:
    case SQLITE_IOERR:
    case SQLITE_NOMEM:
    case SQLITE_NOTADB:
    case SQLITE_READONLY:
      return set_rollback_only(Code::rb_other, std::string("a statement failed: ") + sqlite3_errstr(code),
                               {"", code});
    default: return;
  }
}

void Guard::check_trace() {
  if (rollback_reason_ || !planned_write_ ||
      sqlite3_txn_state(database_.handle(), "main") == SQLITE_TXN_WRITE)
    return;
  const Own own(*this);
  trace_called_ = false;
  sqlite3_exec(database_.handle(), "SELECT 1", nullptr, nullptr, nullptr);
  if (!trace_called_)
    set_rollback_only(
        Code::rb_transient,
        "a write never got the database's lock, and flextx could not see why, as the application "
        "replaced SQLite's trace callback");
}

bool Guard::refuse_if_sealed() {
  if (sealed_)
    set_rollback_only(Code::rb_protocol, "the application used the connection after the branch was prepared");
  return sealed_;
}

void Guard::set_rollback_only(Code code, const std::string& reason, xa::DatabaseError cause) {
  if (!rollback_reason_) rollback_reason_.emplace(code, reason, std::move(cause));
}

void Guard::enter() {
  notice_cancellation();
  if (rollback_reason_ || redo_.is_held()) return;
  try {
    RedoFile::Entry entry = RedoFile::Entry::entered;
    if (needs_lock_ || sqlite3_txn_state(database_.handle(), nullptr) == SQLITE_TXN_WRITE) {
      entry = redo_.enter(base::deadline_in(lock_wait_), cancelled_);
    } else if (!std::exchange(has_looked_, true)) {
      entry = redo_.pass(base::deadline_in(lock_wait_), cancelled_);
    }
    notice_cancellation();
    if (entry == RedoFile::Entry::busy)
      set_rollback_only(Code::rb_timeout, "another transaction held the database for too long");
    if (entry == RedoFile::Entry::in_doubt)
      set_rollback_only(Code::rb_transient, "the database has a branch in doubt; run flextx recover");
  } catch (const std::exception& error) {
    redo_.leave();
    set_rollback_only(Code::rb_other, error.what());
  }
}

int Guard::on_authorize(int action, const char* first, const char* second, const char* schema) {
  authorizer_called_ = true;
  if (own_) return SQLITE_OK;
  const std::string_view schema_name = schema != nullptr ? schema : "";
  const bool temporary = schema_name == "temp";

  has_state_ |= (action == SQLITE_PRAGMA && second != nullptr) || action == SQLITE_ATTACH ||
                action == SQLITE_DETACH || (temporary && action != SQLITE_READ);
  if (action == SQLITE_PRAGMA && second != nullptr && !allows_pragma(first)) return SQLITE_DENY;
  if (!in_branch_) return action != SQLITE_INSERT || allows_vacuum(schema_name) ? SQLITE_OK : SQLITE_DENY;
  notice_error();
  // sqlite3_exec keeps the timer from the connection until its script ends.
  if (cancelled_ && database_.in_transaction()) {
    notice_cancellation();
    return SQLITE_DENY;
  }
  if (action == SQLITE_TRANSACTION) return SQLITE_DENY;
  if (action == SQLITE_INSERT || action == SQLITE_UPDATE || action == SQLITE_DELETE) {
    planned_write_ |= schema == nullptr || std::string_view(schema) == "main";
    recorder_.on_write_planned(schema != nullptr ? schema : "main", first);
  }
  if (changes_schema(action) && !temporary) recorder_.give_up("it changes the schema");
  return SQLITE_OK;
}

bool Guard::allows_pragma(std::string_view name) {
  const auto is = [&](const char* other) { return boost::iequals(name, other); };
  pragma_changed_ |= is("synchronous") || is("journal_mode");
  if (!in_branch_) return true;
  if (is("user_version") || is("application_id") || is("schema_version") || is("writable_schema"))
    recorder_.give_up("it sets PRAGMA " + std::string(name));
  // SQLite takes a new mode until the first write, and without a journal it cannot even roll back.
  return !is("journal_mode");
}

// VACUUM renumbers rows and calls no commit hook. It shows itself by copying them under the write lock.
bool Guard::allows_vacuum(std::string_view schema) {
  return !schema.starts_with("vacuum_") ||
         sqlite3_txn_state(database_.handle(), "main") != SQLITE_TXN_WRITE || no_branch_in_doubt();
}

void Guard::on_statement() {
  trace_called_ = true;
  if (!watching()) return;
  notice_error();
  refuse_if_sealed();
  enter();
  // An interrupt lasts while any statement is open, and would stop the ROLLBACK that frees the write lock.
  if (rollback_reason_ && sqlite3_txn_state(database_.handle(), nullptr) != SQLITE_TXN_WRITE)
    sqlite3_interrupt(database_.handle());
}

// A reader that turns writer is refused without a call of the busy handler, since to wait might be a
// deadlock. Like a wait that runs out, that must not be possible to ignore.
void Guard::on_statement_end(sqlite3_stmt* statement) {
  if (!watching() || sqlite3_stmt_isexplain(statement) != 0) return;
  notice_cancellation();
  // Only SQLITE_BUSY leaves a statement under way with no row, but for pragmas whose rows have no column.
  const bool is_suspended = sqlite3_stmt_busy(statement) != 0 && sqlite3_data_count(statement) == 0;
  if (is_suspended && !first_word(statement).is("pragma"))
    return set_rollback_only(Code::rb_transient, lock_refused);
  // Another kind of statement may have nothing to write, as DROP TABLE IF EXISTS.
  if (planned_write_ && sqlite3_stmt_readonly(statement) == 0 &&
      sqlite3_txn_state(database_.handle(), nullptr) != SQLITE_TXN_WRITE &&
      first_word(statement).is_any({"delete", "insert", "replace", "update", "with"}))
    set_rollback_only(Code::rb_other, "a statement failed: the database could not be written");
}

void Guard::on_change(const Recorder::Change& change) {
  if (!watching() || refuse_if_sealed()) return;
  if (change.operation == SQLITE_INSERT && sqlite3_preupdate_depth(database_.handle()) == 0)
    inserted_rowid_ = change.new_rowid;
  const Own own(*this);
  recorder_.on_change(change);
}

bool Guard::on_busy(int attempts) {
  if (attempts == 0) busy_until_ = base::deadline_in(lock_wait_);
  if (watching() && (rollback_reason_ || cancelled_)) return false;
  if (base::has_passed(busy_until_)) {
    // This is how a deadlock between two databases ends, so it must not be possible to ignore it and commit.
    if (watching())
      set_rollback_only(Code::rb_timeout, "another connection held the database's lock for too long");
    return false;
  }
  std::this_thread::sleep_for(std::min(attempts + 1, 20) * 100us);
  return true;
}

bool Guard::allows_commit() {
  if (own_) return true;
  // After SQLite has rolled a branch back by itself, each further statement would commit on its own.
  return !in_branch_ && no_branch_in_doubt();
}

bool Guard::no_branch_in_doubt() {
  try {
    // A live branch clears its record after it lets go of SQLite's lock. But the owner may also be recovery,
    // waiting for the lock that this connection holds, and then this wait must be the one to run out.
    return redo_.wait_until_empty(base::deadline_in(lock_wait_ / 2));
  } catch (const std::exception&) {
    return false;
  }
}

}  // namespace flextx::rm::sqlite
