// XA over SQLite, which cannot prepare. It has one writer at a time, so once a transaction holds the lock and
// has flushed its pages it has no reason left to refuse a commit. Prepare keeps that transaction open, and
// syncs a redo record in case the process dies.
#include "base/bytes.hpp"
#include "rm_adapters/adapters.hpp"
#include "rm_adapters/sqlite/address.hpp"
#include "rm_adapters/sqlite/checks.hpp"
#include "rm_adapters/sqlite/detached.hpp"
#include "rm_adapters/sqlite/guard.hpp"
#include "rm_adapters/sqlite/marker.hpp"

namespace flextx::rm::sqlite {
namespace {

using xa::Code;
using xa::Failure;

// The application's connection, with all that hangs on it.
struct Connection {
  Connection(const Address& address, base::Duration lock_wait)
      : database(address.path, lock_wait),
        redo(base::system_files(), sqlite3_db_filename(database.handle(), "main")),
        guard(database, redo, recorder, lock_wait) {}

  Database database;
  RedoFile redo;
  Recorder recorder{database};
  Guard guard;
};

class SqliteSession final : public Session {
 public:
  SqliteSession(const std::string& url, const xa::Limits& limits) : address_(url), limits_(limits) {}

  void connect() override;
  // There is nothing to lose but the branch, and the handle stays as it is.
  void disconnect() noexcept override {
    if (in_branch_) let_go();
  }
  bool answer_is_ready() override { return true; }

  Answer begin(const xa::Xid& xid) override;
  void end() override;
  Answer prepare() override;
  Answer commit_one_phase() override;
  Answer rollback_unprepared() override;
  Answer finish_prepared(const xa::Xid& xid, Ending ending) override;
  std::vector<xa::Xid> scan() override { return detached().scan(); }
  void forget(const xa::Xid& xid) override { detached().forget(xid); }

  void* native() override { return connection_ ? database().handle() : nullptr; }
  Result execute(std::string_view sql, const Parameters& parameters) override;
  xa::Role role() override { return has_written() ? xa::Role::writer : xa::Role::reader; }
  std::function<void()> interrupt() override;
  xa::Affinity affinity() const override { return xa::Affinity::caller; }
  std::string receipt() const override {
    return base::Encoder().u64(static_cast<std::uint64_t>(serial_)).take();
  }
  bool fence(std::string_view /*receipt*/) override { return true; }
  xa::Fate fate(const xa::Xid& xid, std::string_view receipt) override {
    return detached().fate(xid, static_cast<std::int64_t>(base::Decoder(receipt).u64()));
  }
  Findings diagnose() override {
    return std::filesystem::exists(address_.path) ? inspect(open()->database)
                                                  : inspect_missing(address_.path);
  }
  std::vector<std::string> schema() const override { return {marker_ddl}; }

 private:
  const Database& database() const { return connection_->database; }
  RedoFile& redo() const { return connection_->redo; }
  Guard& guard() const { return connection_->guard; }
  DetachedBranch detached() const { return {redo(), address_.path, limits_.lock_wait}; }

  std::unique_ptr<Connection> open() const;
  bool has_written() const { return sqlite3_txn_state(database().handle(), nullptr) == SQLITE_TXN_WRITE; }
  void reset_statements(bool writers_only) const;
  void let_go() noexcept;
  template <class Work>
  Answer or_roll_back(Work work);
  void write_record();
  bool commit_held();

  const Address address_;
  const xa::Limits limits_;
  std::unique_ptr<Connection> connection_;
  xa::Xid xid_;
  std::int64_t serial_ = 0;
  bool in_branch_ = false;
  bool pragma_changed_ = false;
};

std::unique_ptr<Connection> SqliteSession::open() const {
  try {
    auto connection = std::make_unique<Connection>(address_, limits_.lock_wait);
    const Guard::Own own(connection->guard);
    address_.apply_options(connection->database, limits_.lock_wait);
    return connection;
  } catch (const std::system_error& error) {
    throw Failure(Code::rm_error, error.what());
  }
}

void SqliteSession::connect() {
  if (connection_) return;
  std::unique_ptr<Connection> connection = open();
  require_fitness(inspect(connection->database));
  connection_ = std::move(connection);
}

Answer SqliteSession::begin(const xa::Xid& xid) {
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
  return answered();
}

Result SqliteSession::execute(std::string_view sql, const Parameters& parameters) {
  // The timer's ROLLBACK must not come between a failure and the reading of its message.
  const std::unique_ptr<sqlite3_mutex, decltype(&sqlite3_mutex_leave)> lock(
      sqlite3_db_mutex(database().handle()), sqlite3_mutex_leave);
  sqlite3_mutex_enter(lock.get());
  try {
    return sqlite::execute(database().handle(), sql, parameters);
  } catch (const SqlError& error) {
    const bool stopped_by_guard =
        error.primary_code() == SQLITE_INTERRUPT || error.primary_code() == SQLITE_BUSY;
    if (stopped_by_guard && guard().doom()) throw Failure(Code::rm_error, guard().doom()->what());
    if (error.primary_code() == SQLITE_AUTH)
      throw Failure(Code::rm_error, "only flextx may begin or end the transaction");
    throw;
  }
}

void SqliteSession::reset_statements(bool writers_only) const {
  sqlite3* const handle = database().handle();
  for (auto* statement = sqlite3_next_stmt(handle, nullptr); statement != nullptr;
       statement = sqlite3_next_stmt(handle, statement)) {
    if (sqlite3_stmt_busy(statement) != 0 && (!writers_only || sqlite3_stmt_readonly(statement) == 0))
      sqlite3_reset(statement);
  }
}

void SqliteSession::end() {
  guard().check_hooks();
  // A write with RETURNING that was not stepped to its end has made its changes, and would block the COMMIT.
  reset_statements(true);
  if (!database().in_transaction())
    guard().set_doom(Code::rb_protocol, "the transaction was ended on the SQLite connection");
  // Incremental blob I/O runs no statement, so the gate may not have been taken yet.
  if (has_written()) guard().enter();
  int violations = 0;
  int ignored = 0;
  sqlite3_db_status(database().handle(), SQLITE_DBSTATUS_DEFERRED_FKS, &violations, &ignored, 0);
  if (violations != 0) guard().set_doom(Code::rb_integrity, "a deferred FOREIGN KEY constraint failed");
  if (guard().doom()) throw Failure(*guard().doom());
}

// Ends the open transaction and frees the gate. A record that was written stays.
void SqliteSession::let_go() noexcept {
  const Guard::Own own(guard());
  connection_->recorder.reset();
  // An open statement would keep an interrupt in force, and a lock on the file.
  if (database().in_transaction() || guard().doom()) reset_statements(false);
  if (database().in_transaction()) succeeds([&] { database().execute("ROLLBACK"); });
  redo().leave();
  guard().end_branch();
  in_branch_ = false;
}

template <class Work>
Answer SqliteSession::or_roll_back(Work work) {
  try {
    return answered(work());
  } catch (const Unreplayable& error) {
    let_go();
    throw Failure(Code::rb_other,
                  std::string("SQLite could not redo this work after a crash: ") + error.what());
  } catch (const std::exception& error) {
    let_go();
    const Code code = xa::code_of(error);
    throw Failure(xa::is_rollback(code) ? code : Code::rb_other, error.what());
  }
}

void SqliteSession::write_record() {
  // A savepoint makes full-text tables write out what they hold in memory. It fails if a blob is open for
  // writing.
  database().execute("SAVEPOINT flextx; RELEASE flextx");
  const Guard::Own own(guard());
  Redo record{xid_};
  connection_->recorder.fill(record);
  record.serial = serial_ = Marker::read(database()).serial + 1;
  Marker::write(database(), record.serial, xid_);
  // With a rollback journal this takes the exclusive lock, and in any mode it finds a full disk now.
  if (const int status = sqlite3_db_cacheflush(database().handle()); status != SQLITE_OK) {
    throw Failure(status == SQLITE_BUSY ? Code::rb_timeout : Code::rb_other, sqlite3_errstr(status));
  }
  // A crash before this is synced loses the branch, which has not voted. After it, the branch can be
  // replayed.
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
    if (has_written()) {
      write_record();
      return Code::ok;
    }
    let_go();
    return Code::read_only;
  });
}

Answer SqliteSession::commit_one_phase() {
  try {
    end();
    const Guard::Own own(guard());
    database().execute("COMMIT");
  } catch (const Failure& failure) {
    const auto* const error = dynamic_cast<const SqlError*>(&failure);
    // After an I/O error the commit record may have reached the disk all the same.
    const bool unknown = error != nullptr && error->primary_code() == SQLITE_IOERR;
    let_go();
    throw Failure(unknown ? Code::rm_failed : (error != nullptr ? Code::rb_other : failure.code()),
                  failure.what());
  }
  let_go();
  return answered();
}

Answer SqliteSession::rollback_unprepared() {
  let_go();
  return answered();
}

bool SqliteSession::commit_held() {
  const Guard::Own own(guard());
  if (guard().doom() || !succeeds([&] { database().execute("COMMIT"); })) return false;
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

std::function<void()> SqliteSession::interrupt() {
  guard().cancel();
  const Guard::Own own(guard());
  guard().set_doom(Code::rb_timeout, "the transaction timed out");
  if (database().in_transaction()) succeeds([&] { database().execute("ROLLBACK"); });
  redo().leave();
  return nullptr;
}

}  // namespace

std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits) {
  return std::make_unique<SqliteSession>(url, limits);
}

}  // namespace flextx::rm::sqlite
