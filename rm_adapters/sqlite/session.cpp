// XA over SQLite, which cannot prepare. It has one writer at a time, so once a transaction holds the lock and
// has flushed its pages it has no reason left to refuse a commit. Prepare keeps that transaction open, and
// syncs a redo record in case the process dies.
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <thread>

#include "base/bytes.hpp"
#include "base/scope.hpp"

#include "rm_adapters/adapters.hpp"
#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/sqlite/backups.hpp"
#include "rm_adapters/sqlite/database.hpp"
#include "rm_adapters/sqlite/detached.hpp"
#include "rm_adapters/sqlite/guard.hpp"
#include "rm_adapters/sqlite/loan.hpp"
#include "rm_adapters/sqlite/redo.hpp"
#include "rm_adapters/sqlite/snapshots.hpp"
#include "rm_adapters/sqlite/tables.hpp"
#include "sql/scanner.hpp"

namespace flextx::rm::sqlite {
namespace {

using xa::Code;
using xa::Failure;

// Whether the library and the file can keep flextx's promises.
Findings inspect(const Database& database) {
  const std::string version = std::string("SQLite ") + sqlite3_libversion();
  const std::string journal = database.first_row("PRAGMA main.journal_mode").value().front().text();
  return {
      check("version", sqlite3_db_mutex(database.handle()) != nullptr || database.is_borrowed(), version,
            Level::fatal, version + " is not thread-safe",
            "use a library that is built and configured for threads"),
      check("writable", sqlite3_db_readonly(database.handle(), "main") == 0, "takes writes", Level::fatal,
            "the database file is read-only", "let this user write to it and to its directory"),
      check("durability", journal != "off" && journal != "memory",
            "journal_mode = " + journal + ", synchronous = extra", Level::fatal,
            "journal_mode is " + journal + ", so a crash can tear a commit", "use WAL or DELETE"),
      check("readers", journal == "wal", "they do not block a commit", Level::advice,
            "without WAL, readers and a committing branch wait for each other",
            "add ?journal_mode=wal to the URL"),
  };
}

// For a file that does not exist. It is not created.
Findings inspect_missing(const std::string& path) {
  const std::string directory = std::filesystem::path(path).parent_path();
  if (access(directory.c_str(), W_OK | X_OK) != 0) {
    throw xa::Failure(xa::Code::rm_error, "cannot create " + path + ": " + std::strerror(errno));
  }
  return {{Level::advice, "file", path + " does not exist",
           "check the path; flextx creates an empty database there on first use"}};
}

using HeldMutex = std::unique_ptr<sqlite3_mutex, decltype(&sqlite3_mutex_leave)>;

// The application's connection, with all that hangs on it.
struct Connection {
  Connection(const Address& address, base::Duration lock_wait)
      : database(address.path, lock_wait),
        redo(base::system_files(), sqlite3_db_filename(database.handle(), "main")),
        guard(database, redo, recorder, lock_wait) {}
  Connection(sqlite3* borrowed, base::Duration lock_wait)
      : database(borrowed),
        loan(database),
        redo(base::system_files(), sqlite3_db_filename(borrowed, "main")),
        guard(database, redo, recorder, lock_wait) {}

  Database database;
  std::optional<Loan> loan;
  RedoFile redo;
  Recorder recorder{database};
  Guard guard;
};

template <class Visit>
void for_each_open_statement(const Database& database, Visit visit) {
  for (auto* statement = sqlite3_next_stmt(database.handle(), nullptr); statement != nullptr;
       statement = sqlite3_next_stmt(database.handle(), statement)) {
    if (sqlite3_stmt_busy(statement) != 0) visit(statement);
  }
}

// SQLite lists an open blob as a statement. To reset that would free memory that the blob still uses.
bool is_blob(sqlite3_stmt* statement) { return sqlite3_sql(statement) == nullptr; }

std::optional<Failure> deferred_violation(sqlite3* connection) {
  int violations = 0;
  int ignored = 0;
  sqlite3_db_status(connection, SQLITE_DBSTATUS_DEFERRED_FKS, &violations, &ignored, 0);
  if (violations == 0) return std::nullopt;
  return Failure(Code::rb_integrity, "a deferred FOREIGN KEY constraint failed",
                 {"23000", SQLITE_CONSTRAINT_FOREIGNKEY});
}

class SqliteSession final : public FileSession {
 public:
  SqliteSession(const std::string& url, const xa::Limits& limits) : address_(url), limits_(limits) {}

  void adopt(void* handle, const std::string& /*identity*/) override {
    adoption_ = static_cast<sqlite3*>(handle);
    is_adopted_ = true;
  }
  xa::Capabilities capabilities() override { return with_isolation(commit_order_, snapshots_, backups_); }
  void return_handle() noexcept override {
    disconnect();
    if (connection_ && database().is_borrowed()) connection_.reset();
  }
  bool reset_session() override {
    return limits_.reset == xa::Reset::never ||
           (limits_.reset == xa::Reset::after_change && !guard().has_state());
  }

  void connect() override;
  // There is nothing to lose but the branch, and the handle stays as it is.
  void disconnect() noexcept override {
    if (in_branch_) let_go();
    log_tables_.forget_connection();
  }

  Answer begin(const xa::Xid& xid) override;
  void end() override;
  Answer prepare() override;
  Answer commit_one_phase() override;
  Answer rollback_unprepared() override;
  Answer finish_prepared(const xa::Xid& xid, Ending ending) override;
  std::vector<xa::Xid> scan() override { return detached().scan(); }
  void forget(const xa::Xid& xid) override { detached().forget(xid); }

  void* native() override { return connection_ ? database().handle() : nullptr; }
  Result execute(std::string_view sql, const Parameters& parameters) override {
    return run_one(sql, parameters, nullptr);
  }
  std::int64_t stream(std::string_view sql, const Parameters& parameters, const RowHandler& on_row) override;
  void run(xa::Flight& flight) override;
  void require_sound_branch() override;
  bool has_met_conflict() override {
    const Guard::Own own(guard());
    guard().notice_error();
    return guard().rollback_reason() && xa::is_conflict(guard().rollback_reason()->code());
  }
  sql::Dialect dialect() override { return sql::Dialect::usual(sql::Dialect::Family::sqlite); }
  std::string locate(const std::string& table) override { return "main." + table; }
  Reply ask(const std::string& sql) override;
  std::function<void()> logical_prepare(const std::string& /*table*/, const std::string& /*key*/) override {
    throw Failure(Code::rb_protocol,
                  "SQLite keeps a redo record of its own, and has no use for the logical log");
  }
  bool require_step_table_in_branch() override;
  void write_between_branches(const std::string& sql) override;
  xa::LogTables& log_tables() override { return log_tables_; }
  xa::Role role() override;
  base::Refusal pending_error() override;
  void savepoint(xa::Savepoint action, std::size_t depth) override;
  std::function<void()> interrupt() override;
  xa::Affinity affinity() const override { return xa::Affinity::caller; }
  std::string prepare_token() const override {
    return base::Encoder().u64(static_cast<std::uint64_t>(marker_.serial)).u32(marker_.origin).take();
  }
  xa::Fate fate(const xa::Xid& xid, std::string_view prepare_token) override {
    base::Decoder in(prepare_token);
    return detached().fate(xid, {.serial = static_cast<std::int64_t>(in.u64()), .origin = in.u32()});
  }
  Findings diagnose() override {
    return std::filesystem::exists(address_.path) ? inspect(open()->database)
                                                  : inspect_missing(address_.path);
  }
  std::vector<std::string> schema() const override { return {marker_ddl, SqlSession::schema().front()}; }

 private:
  const Database& database() const { return connection_->database; }
  RedoFile& redo() const { return connection_->redo; }
  Guard& guard() const { return connection_->guard; }
  DetachedBranch detached() const { return {redo(), address_.path, limits_.lock_wait}; }

  std::unique_ptr<Connection> open() const;
  std::unique_ptr<Connection> borrow(sqlite3* handle) const;
  void forbid_writes();
  Result run_one(std::string_view sql, const Parameters& parameters, const RowHandler* on_row);
  bool has_written() const { return sqlite3_txn_state(database().handle(), nullptr) == SQLITE_TXN_WRITE; }
  // The redo file's lock orders the commits. Only a record keeps others out once its process has died.
  bool has_to_prepare() const {
    return has_written() || (options().orders_commit && !options().is_read_only && redo().is_held());
  }
  void finish_writes() const;
  bool try_to_sever() const;
  void let_go() noexcept;
  void roll_back();
  template <class Work>
  Answer or_roll_back(Work work);
  void write_record();
  bool commit_held();

  const Address address_;
  const xa::Limits limits_;
  std::unique_ptr<Connection> connection_;
  LogTables log_tables_{*this, address_.path};
  xa::CommitOrder commit_order_;
  Snapshots snapshots_{*this, address_.path, limits_.lock_wait};
  Backups backups_{*this, address_.path, limits_.lock_wait};
  xa::Xid xid_;
  Marker marker_;                // of the branch that was prepared last
  sqlite3* adoption_ = nullptr;  // until connect()
  bool is_adopted_ = false;
  bool forbids_writes_ = false;  // by a pragma of the adapter's
  bool in_branch_ = false;
  bool pragma_changed_ = false;
  std::jthread severer_;  // ends a branch that timed out while the application was inside SQLite
};

std::unique_ptr<Connection> SqliteSession::open() const {
  try {
    auto connection = std::make_unique<Connection>(address_, limits_.lock_wait);
    const Guard::Own own(connection->guard);
    const Database& database = connection->database;
    address_.apply_options(database, limits_.lock_wait);
    for (const std::string& statement : limits_.on_connect) {
      if (sqlite3_exec(database.handle(), statement.c_str(), nullptr, nullptr, nullptr) != SQLITE_OK)
        throw on_connect_failure(sqlite3_errmsg(database.handle()));
      if (database.in_transaction()) throw on_connect_failure("it left a transaction open");
    }
    if (!limits_.on_connect.empty()) database.execute("PRAGMA synchronous = EXTRA");
    return connection;
  } catch (const std::system_error& error) {
    throw Failure(Code::rm_error, error.what());
  }
}

std::unique_ptr<Connection> SqliteSession::borrow(sqlite3* handle) const try {
  const char* const name = sqlite3_db_filename(handle, "main");
  // Another name for the same file, such as a hard link, would have another redo file.
  const auto describe = [](const std::string& path) {
    return path.empty() ? "a database without a file"
                        : "the file " + std::filesystem::weakly_canonical(path).string();
  };
  require_identity(describe(name != nullptr ? name : ""), describe(address_.path));
  return std::make_unique<Connection>(handle, limits_.lock_wait);
} catch (const std::system_error& error) {
  throw Failure(Code::rm_error, error.what());
}

void SqliteSession::connect() {
  if (connection_) return;
  std::unique_ptr<Connection> connection =
      adoption_ != nullptr ? borrow(std::exchange(adoption_, nullptr)) : open();
  require_fitness(inspect(connection->database));
  connection_ = std::move(connection);
}

// In WAL mode a reader gets in nobody's way.
void SqliteSession::forbid_writes() {
  const auto pragma = [this](const char* sql) { return database().first_row(sql).value().front(); };
  forbids_writes_ = pragma("PRAGMA query_only") == 0;
  database().execute("PRAGMA query_only = ON");
  if (!options().orders_commit && pragma("PRAGMA main.journal_mode") == "wal") guard().read_without_lock();
  if (options().isolation == Isolation::snapshot) guard().read_past_prepared_branch();
}

// A reader's transaction may log nothing, so this is where a snapshot's barrier has to stop it.
xa::Role SqliteSession::role() {
  if (has_to_prepare()) return xa::Role::writer;
  if (!options().is_read_only && redo().is_held()) Snapshots::pass_barrier(database());
  return xa::Role::reader;
}

Answer SqliteSession::begin(const xa::Xid& xid) {
  // The application would go on working on its own connection, outside the branch.
  if (is_adopted_ && !database().is_borrowed()) throw handle_was_lost();
  const Guard::Own own(guard());
  if (database().in_transaction() || has_written()) {
    throw Failure(Code::outside, "a local transaction is open on the connection; finish it first");
  }
  pragma_changed_ |= guard().take_pragma_change();
  if (pragma_changed_) {
    database().execute("PRAGMA synchronous = EXTRA");
    require_fitness(inspect(database()));
    pragma_changed_ = false;
  }
  database().execute("BEGIN");
  guard().begin_branch();
  xid_ = xid;
  in_branch_ = true;
  try {
    if (options().is_read_only) forbid_writes();
  } catch (const Failure&) {
    let_go();
    throw;
  }
  return answered();
}

Result SqliteSession::run_one(std::string_view sql, const Parameters& parameters, const RowHandler* on_row) {
  // SQLite would take all that follows for a comment, and run what comes before.
  if (sql.find("/*") != std::string_view::npos) {
    const std::string fault = sql::find_unclosed(sql, {sql::Dialect::Family::sqlite, false});
    if (!fault.empty()) throw Failure(Code::invalid, fault);
  }
  // The timer's ROLLBACK must not come between a failure and the reading of its message.
  const HeldMutex lock(sqlite3_db_mutex(database().handle()), sqlite3_mutex_leave);
  sqlite3_mutex_enter(lock.get());
  try {
    guard().take_inserted_rowid();
    Result result = sqlite::execute(database().handle(), sql, parameters, on_row);
    // The last rowid alone could be that of an earlier statement, as after an upsert or in a table without
    // rowids.
    const std::optional<std::int64_t> rowid = guard().take_inserted_rowid();
    if (result.row_count == 1 && rowid != 0 && rowid == sqlite3_last_insert_rowid(database().handle()))
      result.generated_key = rowid;
    return result;
  } catch (const SqlError& error) {
    const bool stopped_by_guard = error.primary_code() == SQLITE_INTERRUPT ||
                                  error.primary_code() == SQLITE_BUSY || error.primary_code() == SQLITE_AUTH;
    if (stopped_by_guard && guard().rollback_reason())
      throw Failure(guard().rollback_reason()->code(), guard().rollback_reason()->what(), error.cause());
    if (!in_branch_ && error.cause().number == SQLITE_CONSTRAINT_COMMITHOOK)
      throw Failure(Code::rb_transient, "the database has a branch in doubt; run flextx recover");
    if (error.primary_code() == SQLITE_AUTH)
      throw Failure(Code::rm_error, "only flextx may begin or end the transaction, or change its journal");
    throw;
  }
}

void SqliteSession::run(xa::Flight& flight) {
  for (const xa::Flight::Statement& next : flight.rest()) {
    Result result = execute(next.sql, next.parameters);
    if (options().is_combined && next.ends_batch) {
      if (std::optional<Failure> failure = deferred_violation(database().handle())) throw *std::move(failure);
    }
    flight.results.push_back(std::move(result));
  }
}

// The handler runs without the connection's mutex, so that a timeout can end the branch meanwhile.
std::int64_t SqliteSession::stream(std::string_view sql, const Parameters& parameters,
                                   const RowHandler& on_row) {
  const RowHandler unlocked = [&, mutex = sqlite3_db_mutex(database().handle())](const RowView& row) {
    sqlite3_mutex_leave(mutex);
    const base::Defer relock([&] { sqlite3_mutex_enter(mutex); });
    on_row(row);
  };
  return run_one(sql, parameters, &unlocked).row_count;
}

void SqliteSession::require_sound_branch() {
  const HeldMutex lock(sqlite3_db_mutex(database().handle()), sqlite3_mutex_leave);
  sqlite3_mutex_enter(lock.get());
  if (pending_error()) throw Failure(*guard().rollback_reason());
  if (!database().in_transaction())
    throw Failure(Code::rb_protocol, "the transaction was ended on the connection");
}

Reply SqliteSession::ask(const std::string& sql) {
  const Result result = execute(sql, {});
  Reply reply{{}, result.row_count};
  for (const Row& row : result.rows) {
    auto& values = reply.rows.emplace_back();
    for (const Value& value : row) {
      const auto* const number = std::get_if<std::int64_t>(&value.variant());
      values.push_back(number != nullptr ? std::to_string(*number) : value.text());
    }
  }
  return reply;
}

bool SqliteSession::require_step_table_in_branch() {
  if (!in_branch_) return false;
  const HeldMutex lock(sqlite3_db_mutex(database().handle()), sqlite3_mutex_leave);
  sqlite3_mutex_enter(lock.get());
  // This takes flextx's lock, as any first statement does.
  if (!execute("SELECT 1 FROM main.sqlite_master WHERE name = :name", {{"name", step_table}}).rows.empty())
    return true;
  require_sound_branch();
  const Guard::Own own(guard());
  connection_->recorder.on_step_table_created();
  execute(SqlSession::schema().front(), {});
  return true;
}

void SqliteSession::write_between_branches(const std::string& sql) {
  const std::atomic<bool> never_cancelled = false;
  if (redo().enter(base::deadline_in(limits_.lock_wait), never_cancelled) != RedoFile::Entry::entered)
    throw Failure(Code::rb_timeout, "another transaction held the database for too long, or is in doubt");
  const RedoFile::Passage passage(redo());
  const Guard::Own own(guard());  // or the commit hook would give the lock up before the commit is made
  ask(sql);
}

// A write with RETURNING that was not stepped to its end has made its changes, and would block the COMMIT.
void SqliteSession::finish_writes() const {
  for_each_open_statement(database(), [&](sqlite3_stmt* statement) {
    if (sqlite3_stmt_readonly(statement) != 0) return;
    if (is_blob(statement))
      return guard().set_rollback_only(Code::rb_protocol, "a blob is still open for writing; close it first");
    if (sqlite3_reset(statement) != SQLITE_OK)
      guard().set_rollback_only(Code::rb_other, sqlite3_errmsg(database().handle()));
  });
}

base::Refusal SqliteSession::pending_error() {
  const Guard::Own own(guard());
  guard().notice_error();
  finish_writes();
  guard().notice_cancellation();
  return guard().rollback_reason() ? guard().rollback_reason()->what() : base::Refusal();
}

// Outside a transaction, a savepoint would begin one and its release would commit it.
void SqliteSession::savepoint(xa::Savepoint action, std::size_t depth) {
  const HeldMutex lock(sqlite3_db_mutex(database().handle()), sqlite3_mutex_leave);
  sqlite3_mutex_enter(lock.get());
  require_sound_branch();
  // A full-text table writes at a savepoint, which has to be recorded. Until then it needs no turn at the
  // file.
  std::optional<Guard::Own> own;
  if (!has_written()) own.emplace(guard());
  for (const std::string& sql : savepoint_statements(action, depth)) database().execute(sql);
}

void SqliteSession::end() {
  severer_ = {};
  guard().check_hooks();
  guard().check_trace();
  finish_writes();
  if (!database().in_transaction())
    guard().set_rollback_only(Code::rb_protocol, "the transaction was ended on the SQLite connection");
  // Incremental blob I/O runs no statement, so the redo file's lock may not have been taken yet.
  if (has_written()) guard().enter();
  if (const std::optional<Failure> failure = deferred_violation(database().handle()))
    guard().set_rollback_only(failure->code(), failure->what(), failure->cause());
  if (guard().rollback_reason()) throw Failure(*guard().rollback_reason());
}

// Ends the open transaction and frees the redo file's lock. A record that was written stays.
void SqliteSession::let_go() noexcept {
  severer_ = {};
  const Guard::Own own(guard());
  connection_->recorder.reset();
  // An open statement would keep an interrupt in force, and a lock on the file.
  if (database().in_transaction() || guard().rollback_reason()) {
    for_each_open_statement(database(), [](sqlite3_stmt* statement) {
      if (!is_blob(statement)) sqlite3_reset(statement);
    });
  }
  if (database().in_transaction()) succeeds([&] { database().execute("ROLLBACK"); });
  if (std::exchange(forbids_writes_, false)) succeeds([&] { database().execute("PRAGMA query_only = OFF"); });
  redo().leave();
  guard().end_branch();
  in_branch_ = false;
}

// For a branch that is not prepared.
void SqliteSession::roll_back() {
  severer_ = {};
  guard().check_hooks();
  let_go();
  if (guard().may_have_committed()) {
    throw Failure(
        Code::heuristic_hazard,
        "the application replaced SQLite's commit hook, and may have committed some of the work itself");
  }
}

template <class Work>
Answer SqliteSession::or_roll_back(Work work) {
  try {
    return answered(work());
  } catch (const Unreplayable& error) {
    roll_back();
    throw Failure(Code::rb_other,
                  std::string("SQLite could not redo this work after a crash: ") + error.what());
  } catch (const std::exception& error) {
    roll_back();
    const Code code = xa::code_of(error);
    throw Failure(xa::is_rollback(code) ? code : Code::rb_other, error.what(), xa::cause_of(error));
  }
}

void SqliteSession::write_record() {
  // A savepoint makes full-text tables write out what they hold in memory.
  database().execute("SAVEPOINT flextx; RELEASE flextx");
  const Guard::Own own(guard());
  Redo record{xid_};
  connection_->recorder.fill(record);
  const Marker last = Marker::read(database());
  record.serial = last.serial + 1;
  marker_ = last.after(record.serial, xid_);
  marker_.write(database());
  // With a rollback journal this takes the exclusive lock, and in any mode it finds a full disk now.
  if (const int status = sqlite3_db_cacheflush(database().handle()); status != SQLITE_OK) {
    throw Failure(status == SQLITE_BUSY ? Code::rb_timeout : Code::rb_other, sqlite3_errstr(status),
                  {"", status});
  }
  // A crash before this sync loses the branch, which has not voted. After it, the branch can be replayed.
  try {
    redo().write(record);
  } catch (const std::system_error&) {
    redo().clear();
    throw;
  }
  guard().seal();
}

Answer SqliteSession::prepare() {
  return or_roll_back([this] {
    end();
    if (has_to_prepare()) {
      write_record();
      return Code::ok;
    }
    let_go();
    return Code::read_only;
  });
}

Answer SqliteSession::commit_one_phase() {
  try {
    if (has_written()) Snapshots::pass_barrier(database());
    end();
    const Guard::Own own(guard());
    database().execute("COMMIT");
  } catch (const Failure& failure) {
    const auto* const error = dynamic_cast<const SqlError*>(&failure);
    // After an I/O error the commit record may have reached the disk all the same.
    const bool unknown = error != nullptr && error->primary_code() == SQLITE_IOERR;
    roll_back();
    throw Failure(unknown ? Code::rm_failed : (error != nullptr ? Code::rb_other : failure.code()),
                  failure.what(), failure.cause());
  }
  let_go();
  return answered();
}

Answer SqliteSession::rollback_unprepared() {
  roll_back();
  return answered();
}

bool SqliteSession::commit_held() {
  const Guard::Own own(guard());
  if (guard().rollback_reason() || !succeeds([&] { database().execute("COMMIT"); })) return false;
  // A crash here leaves the record, and the marker says that it needs no replay.
  redo().clear();
  return true;
}

Answer SqliteSession::finish_prepared(const xa::Xid& xid, Ending ending) {
  if (in_branch_) {
    if (ending == Ending::rollback) redo().clear_durably();
    const bool done = ending == Ending::rollback || commit_held();
    let_go();
    if (done) return answered();
  }
  detached().finish(xid, ending);
  return answered();
}

// False if the application is inside SQLite.
bool SqliteSession::try_to_sever() const {
  sqlite3_mutex* const mutex = sqlite3_db_mutex(database().handle());
  if (sqlite3_mutex_try(mutex) != SQLITE_OK) return false;
  const HeldMutex lock(mutex, sqlite3_mutex_leave);
  const Guard::Own own(guard());
  guard().notice_cancellation();
  if (database().in_transaction()) succeeds([&] { database().execute("ROLLBACK"); });
  // An open SELECT cannot be reset from here, since the application may be reading its row. Its next step
  // fails.
  sqlite3_interrupt(database().handle());
  redo().leave();
  return true;
}

std::function<void()> SqliteSession::interrupt() {
  guard().cancel();
  // Without a mutex, no other thread may use a borrowed connection. Its next statement fails.
  if (sqlite3_db_mutex(database().handle()) == nullptr || try_to_sever()) return nullptr;
  // The application's callbacks can keep it there for any time, and other timeouts must not wait for that.
  severer_ = std::jthread([this](const std::stop_token& token) {
    while (!token.stop_requested() && !try_to_sever())
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
  });
  return nullptr;
}

}  // namespace

std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits) {
  return std::make_unique<SqliteSession>(url, limits);
}

}  // namespace flextx::rm::sqlite
