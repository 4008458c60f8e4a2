// XA over PREPARE TRANSACTION.
#include <algorithm>
#include <array>
#include <optional>

#include "base/bytes.hpp"
#include "base/text.hpp"
#include "rm_adapters/adapters.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/postgres/backups.hpp"
#include "rm_adapters/postgres/checks.hpp"
#include "rm_adapters/postgres/commit_guard.hpp"
#include "rm_adapters/postgres/commit_order.hpp"
#include "rm_adapters/postgres/connection.hpp"
#include "rm_adapters/postgres/cursor.hpp"
#include "rm_adapters/postgres/grants.hpp"
#include "rm_adapters/postgres/locks.hpp"
#include "rm_adapters/postgres/pooler.hpp"
#include "rm_adapters/postgres/prepared.hpp"
#include "rm_adapters/postgres/session_state.hpp"
#include "rm_adapters/postgres/snapshots.hpp"
#include "rm_adapters/postgres/standby.hpp"
#include "rm_adapters/postgres/statement.hpp"
#include "rm_adapters/postgres/tables.hpp"

namespace flextx::rm::postgres {
namespace {

using xa::Code;
using xa::Failure;

Code rollback_code(std::string_view sqlstate) {
  if (sqlstate == "40P01") return Code::rb_deadlock;
  if (sqlstate == "40001" || sqlstate.starts_with("53")) return Code::rb_transient;
  if (sqlstate == "55P03" || sqlstate == "57014") return Code::rb_timeout;
  return means_bad_data(sqlstate) ? Code::rb_integrity : Code::rb_other;
}

// Combined batches have their constraints checked after each statement. What passes a key's check then would
// pass it later too. But a trigger may do anything, and has to see the whole of its batch. So this fails if a
// table that has a deferred one may have been written. Before version 15, a partition's trigger is internal.
constexpr const char* refuse_deferred_triggers =
    " AS SELECT WHERE (SELECT 'batches cannot be combined with the deferred trigger ' || tgname "
    "FROM pg_catalog.pg_trigger WHERE tginitdeferred AND (NOT tgisinternal OR tgfoid >= 16384) "
    "AND (pg_catalog.pg_stat_get_xact_tuples_inserted(tgrelid) + "
    "pg_catalog.pg_stat_get_xact_tuples_updated(tgrelid) "
    "+ pg_catalog.pg_stat_get_xact_tuples_deleted(tgrelid) > 0 "
    "OR pg_catalog.current_setting('track_counts') <> 'on') LIMIT 1)::int = 0";

bool may_switch_role(const sql::Placeholders& statement) {
  if (!statement.has_word(0, {"set"})) return statement.sql.find("set_config") != std::string::npos;
  return statement.has_word(1, {"role"}) || statement.has_word(2, {"role"});
}

class PostgresSession final : public SqlSession, public xa::LockWaits {
 public:
  PostgresSession(const std::string& url, const xa::Limits& limits)
      : SqlSession(engine_table_sql()), connection_(url, limits) {}

  void adopt(void* handle, const std::string& identity) override {
    adoption_ = {static_cast<PGconn*>(handle), identity};
    is_adopted_ = switches_role_ = true;
    is_private_ = false;
  }
  xa::Capabilities capabilities() override { return with_isolation(commit_order_, snapshots_, backups_); }
  std::vector<std::string> schema() const override {
    return {SqlSession::schema().front(), commit_order_.definition()};
  }
  void return_handle() noexcept override;
  std::string identity() override { return cluster_ + "/" + connection_.identity(); }
  bool reset_session() override;
  void release_session() noexcept override { connection_.release_session(); }

  void connect() override;
  void disconnect() noexcept override { connection_.close(); }

  Answer begin(const xa::Xid& xid) override;
  Answer begin_lazily(const xa::Xid& xid) override;
  void end() override;
  void rejoin() override {
    examined_ = false;
    connection_.monitor().resume();
  }
  Answer prepare() override;
  Answer commit_one_phase() override;
  Answer rollback_unprepared() override;
  Answer finish_prepared(const xa::Xid& xid, Ending ending) override;
  std::vector<xa::Xid> scan() override { return list_prepared(connection_); }
  void await_replicas() override { standby_.catch_up(); }

  void pass_notices_to(const NoticeHandler& handler) override {
    Session::pass_notices_to(handler);
    connection_.notices().pass_to(handler);
  }
  void* native() override;
  Result execute(std::string_view sql, const Parameters& parameters) override {
    return run_one(admit(sql), parameters);
  }
  void run(xa::Flight& flight) override;
  std::int64_t stream(std::string_view sql, const Parameters& parameters, const RowHandler& on_row) override;
  bool has_met_conflict() override {
    const Monitor::Observations& seen = connection_.monitor().seen();
    return !seen.error.empty() && means_conflict(seen.sqlstate);
  }
  void require_sound_branch() override {
    end();
    rejoin();
  }
  sql::Dialect dialect() override { return dialect_of(connection_.handle()); }
  std::string locate(const std::string& table) override;
  Reply ask(const std::string& sql) override;
  void send_ahead(const std::string& sql, const Parameters& parameters) override {
    if (is_private_ && !switches_role_)
      statements_.send_ahead(scan_statement(connection_.handle(), sql), parameters);
  }
  std::optional<std::int64_t> take_ahead() override {
    return count_ahead_ ? std::exchange(count_ahead_, std::nullopt) : statements_.take_ahead();
  }
  std::optional<bool> add_marker(const std::string& table, const std::string& key,
                                 const std::string& results) override;
  std::function<void()> logical_prepare(const std::string& table, const std::string& key) override;
  xa::LogTables& log_tables() override { return log_tables_; }
  bool has_local_work() override { return !is_idle() && connection_.status() != PQTRANS_UNKNOWN; }
  xa::Role role() override;
  base::Refusal pending_error() override;
  void savepoint(xa::Savepoint action, std::size_t depth) override;
  std::function<void()> interrupt() override { return connection_.interrupt(); }
  void sever() override { connection_.socket().sever(); }
  std::uint64_t session() override {
    return connection_.is_pooled() ? 0 : static_cast<std::uint64_t>(PQbackendPID(connection_.handle()));
  }
  std::vector<xa::LockWait> lock_waits() override { return to_lock_waits(ask(lock_waits_query).rows); }
  xa::BranchLocks locks_of(const xa::Xid& prepared) override {
    return locks_of_prepared(connection_, prepared);
  }
  xa::Affinity affinity() const override { return xa::Affinity::none; }
  std::string prepare_token() const override {
    return base::Encoder().counted(cluster_).counted(prepared_txid_).take();
  }
  // A prepared transaction belongs to no connection.
  xa::Fate fate(const xa::Xid& xid, std::string_view prepare_token) override;
  Findings diagnose() override;
  std::vector<std::string> grants(const std::string& user, xa::Duties duties) const override {
    return least_grants(user, duties);
  }

 private:
  bool shares_sessions() const { return connection_.limits().shares_sessions; }
  bool is_idle() const { return connection_.status() == PQTRANS_IDLE || connection_.holds_session(); }
  void open_connection();
  void borrow(PGconn* handle, const std::string& identity);
  void start_branch(const xa::Xid& xid);
  void write_opening();
  sql::Placeholders admit(std::string_view sql);
  Result run_one(const sql::Placeholders& statement, const Parameters& parameters);
  bool run_together(xa::Flight& flight);
  std::string& begin_last_command();
  std::string rollback_command();
  void catch_up();
  // What a lazy begin has left out, ready for a statement to follow. It is owed no longer.
  std::string pay_begin() {
    return std::exchange(owes_begin_, false) ? base::join(opening_, "; ") + "; " : "";
  }
  Response receive();
  Response receive_after_standby();
  void examine();
  bool left_by_application();
  Response conclude(std::string_view expected_tag);

  Connection connection_;
  std::string cluster_;      // the system identifier; empty if the role may not read it
  std::string route_check_;  // comes first in a prepare

  // Until the application has had the handle, every statement passes through here, and none can end a branch.
  // A pooler that is not declared does not count as private, as statements would be kept in its sessions.
  bool is_private_ = true;
  bool owes_begin_ = false;
  // The application has been seen to, so flextx's statements need as_initial_role(), and none is sent ahead.
  bool switches_role_ = false;
  bool finishes_as_owner_ = false;           // a branch may be prepared under another role
  std::optional<std::int64_t> count_ahead_;  // of a statement that had run by then
  std::vector<std::string> opening_;
  bool has_state_ = false;  // that a borrower may have left in the session
  bool is_adopted_ = false;
  std::optional<std::pair<PGconn*, std::string>> adoption_;  // until connect()
  CommitGuard guard_{connection_};
  Statements statements_{!shares_sessions()};
  Routines routines_{connection_};
  Standby standby_{connection_, routines_};
  LogTables log_tables_{*this, connection_, routines_};
  CommitOrder commit_order_{*this, connection_, routines_};
  Snapshots snapshots_{*this, connection_, log_tables_};
  Backups backups_{*this, connection_};

  xa::Xid xid_;
  std::string gid_;
  std::string command_;
  std::string prepared_txid_;
  bool examined_ = false;
  std::optional<Failure> rollback_reason_;
  bool leaked_ = false;  // some of the branch's work may have committed on its own
};

void PostgresSession::open_connection() {
  connection_.open([this] {
    require_own_session_if_needed(connection_);
    route_check_ = require_same_database_directly(connection_);
    require_same_database_through_pooler(connection_, Recheck::never);
  });
}

void PostgresSession::connect() {
  if (connection_.is_open() && !connection_.socket().is_closed()) return;
  commit_order_.note_new_connection();
  if (const auto adoption = std::exchange(adoption_, std::nullopt))
    return borrow(adoption->first, adoption->second);
  try {
    has_state_ = false;
    guard_.note_lifted();
    statements_.forget();
    routines_.forget();
    log_tables_.forget_connection();
    owes_begin_ = false;
    open_connection();
    is_private_ &= !connection_.is_pooled() || shares_sessions();
    for (const std::string& statement : connection_.limits().on_connect)
      switches_role_ |= may_switch_role(sql::find_placeholders(statement, dialect()));
    require_fitness(inspect(connection_));
    if (std::string warning = warning_of_undeclared_pooler(connection_); !warning.empty())
      notify(Notice::Level::warning, std::move(warning));
    standby_.look();
    cluster_ = connection_.exchange("SELECT system_identifier FROM pg_catalog.pg_control_system()").value();
  } catch (const Failure&) {
    connection_.close();
    throw;
  }
}

// The server's fitness and its system identifier are known from the connection that gave the identity.
void PostgresSession::borrow(PGconn* handle, const std::string& identity) try {
  const std::size_t slash = identity.find('/');
  cluster_ = identity.substr(0, slash);
  connection_.borrow(handle);
  require_identity(connection_.identity(), identity.substr(slash + 1));
} catch (const Failure&) {
  connection_.give_back();
  throw;
}

void PostgresSession::return_handle() noexcept {
  if (!connection_.is_borrowed()) return;
  if (connection_.status() != PQTRANS_IDLE || guard_.is_up()) connection_.close();
  connection_.give_back();
}

bool PostgresSession::reset_session() {
  const xa::Reset reset = connection_.limits().reset;
  if (reset == xa::Reset::never || (reset == xa::Reset::after_change && !has_state_)) return true;
  has_state_ = false;
  statements_.forget();
  routines_.forget();
  return connection_.status() == PQTRANS_IDLE && succeeds([this] { connection_.reset_session(); });
}

Findings PostgresSession::diagnose() {
  open_connection();
  Findings findings = inspect(connection_);
  std::ranges::move(inspect_further(connection_), std::back_inserter(findings));
  connection_.close();
  return findings;
}

void PostgresSession::write_opening() {
  std::vector<std::string> modes = transaction_modes(options());
  const bool begins_writable = !options().is_read_only || options().orders_commit;
  if (begins_writable) std::erase(modes, "READ ONLY");
  if (begins_writable && guard_.has_read_only_session()) modes.emplace_back("READ WRITE");
  opening_.assign(1, modes.empty() ? "BEGIN" : "BEGIN " + base::join(modes));
  std::ranges::copy(connection_.branch_settings(), std::back_inserter(opening_));
  if (connection_.limits().checks_at_once || options().is_combined)
    opening_.emplace_back("SET CONSTRAINTS ALL IMMEDIATE");
  if (const auto limit = options().statement_timeout.count(); limit > 0)
    opening_.push_back("SET LOCAL statement_timeout = " + std::to_string(limit));
  if (!options().label.empty())
    opening_.push_back("SET LOCAL application_name = " + connection_.literal(options().label));
  if (begins_writable && options().is_read_only)
    std::ranges::copy(CommitOrder::read_only_opening, std::back_inserter(opening_));
}

void PostgresSession::start_branch(const xa::Xid& xid) {
  // The application would go on working on its own connection, outside the branch.
  if (is_adopted_ && !connection_.is_borrowed()) throw handle_was_lost();
  if (connection_.is_open() && !is_idle()) {
    throw Failure(Code::outside, "a local transaction or command is open on the connection; finish it first");
  }
  connection_.restore_settings();
  guard_.choose(options().guards_commit);
  write_opening();
  xid_ = xid;
  gid_ = to_gid(xid);
  examined_ = leaked_ = owes_begin_ = false;
  rollback_reason_.reset();
  take_ahead();
  log_tables_.discard_additions();
  commit_order_.note_new_branch();
}

Answer PostgresSession::begin(const xa::Xid& xid) {
  start_branch(xid);
  // The setting ends with this very transaction, and so tells it from one that the application put in its
  // place.
  command_.assign(connection_.take_held_session() ? "COMMIT; " : "")
      .append(guard_.before_begin())
      .append(base::join(opening_, "; "));
  command_.append("; ").append(Monitor::set_sentinel(guard_.fallback())).append(guard_.after_begin());
  connection_.send(command_);
  return [this] {
    if (const Response response = connection_.receive(); response.failed())
      throw Failure(Code::rm_failed, response.message);
    connection_.monitor().start(guard_.fallback());
    connection_.monitor().note_sentinel();
    return Code::ok;
  };
}

Answer PostgresSession::begin_lazily(const xa::Xid& xid) {
  // Only a branch that has its session can tell that the server behind a pooler has not restarted since.
  const bool needs_session = connection_.holds_session() || (shares_sessions() && options().orders_commit);
  if (!is_private_ || options().guards_commit || needs_session || !connection_.is_surely_alive())
    return begin(xid);
  start_branch(xid);
  owes_begin_ = true;
  connection_.monitor().start();
  return answered();
}

// Does what a lazy begin has left out. If that fails, nothing more can be sent, and end() will tell.
void PostgresSession::catch_up() {
  Monitor& monitor = connection_.monitor();
  if (!monitor.lacks_sentinel() || (!owes_begin_ && connection_.status() != PQTRANS_INTRANS)) return;
  command_.assign(pay_begin()).append(Monitor::set_sentinel(guard_.fallback()));
  succeeds([this] { connection_.query(command_); }) ? monitor.note_sentinel() : connection_.close();
}

void* PostgresSession::native() {
  has_state_ = true;  // no result shows that a query has called set_config()
  if (std::exchange(is_private_, false)) catch_up();
  return connection_.handle();
}

// The search path differs between roles and sessions, and all of them have to find the same rows.
std::string PostgresSession::locate(const std::string& table) {
  const auto best_of = [this](const std::string& name, const std::string& source) {
    return ask(as_initial_role(
        "WITH tables AS (SELECT " + name + " AS name, " + std::string(claim_to_table) + " AS claim FROM " +
        source + ") SELECT name FROM tables WHERE claim > 0 AND claim >= ALL (SELECT claim FROM tables)"));
  };
  Reply found = best_of("pg_catalog.format('%I.%I', nspname, relname)",
                        "pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace "
                        "WHERE relname = '" +
                            table + "' AND relkind = 'r' AND relpersistence = 'p'");
  // A branch's view of pg_class lacks a table that was made since the view was fixed. to_regclass() finds
  // that.
  if (found.rows.empty() && !is_idle()) {
    found = best_of(
        "name",
        "(SELECT name, pg_catalog.to_regclass(name)::oid AS oid FROM pg_catalog.pg_namespace n, "
        "pg_catalog.format('%I.%I', nspname, '" +
            table +
            "') AS name WHERE nspname !~ '^pg_' AND "
            "pg_catalog.has_schema_privilege(n.oid, 'USAGE') OFFSET 0) c "
            "WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_class k WHERE k.oid = c.oid) AND c.oid IS NOT NULL");
  }
  if (found.rows.size() > 1) {
    throw Failure(Code::rm_error, "both " + found.rows[0][0] + " and " + found.rows[1][0] +
                                      " could be flextx's; use a role that may write to only one of them");
  }
  return found.rows.empty() ? "" : found.rows[0][0];
}

// Scans one of the application's statements, and notes what it may do to the session.
sql::Placeholders PostgresSession::admit(std::string_view sql) {
  sql::Placeholders statement = scan_statement(connection_.handle(), sql);
  if (shares_sessions() && may_leave_state(statement)) require_no_session_state(statement, dialect());
  if (!switches_role_ && may_switch_role(statement)) {
    switches_role_ = true;
    count_ahead_ = statements_.take_ahead();
  }
  finishes_as_owner_ |= shares_sessions() && may_switch_role(statement) && base::mentions(sql, "role");
  // A pipeline cannot carry a COPY, and the others can drop a prepared statement.
  if (statement.has_word(0, {"copy", "deallocate", "discard"})) native();
  has_state_ =
      has_state_ || (connection_.limits().reset == xa::Reset::after_change && may_leave_state(statement));
  return statement;
}

std::int64_t PostgresSession::stream(std::string_view sql, const Parameters& parameters,
                                     const RowHandler& on_row) {
  if (!can_be_cursor(admit(sql))) return SqlDatabase::stream(sql, parameters, on_row);
  const auto execute_own = [this](std::string_view own, const Parameters& values) {
    return run_one(scan_statement(connection_.handle(), own), values);
  };
  return stream_rows(connection_.handle(), sql, parameters, execute_own, on_row);
}

Result PostgresSession::run_one(const sql::Placeholders& statement, const Parameters& parameters) {
  const Monitor::Own own(connection_.monitor());
  if (!is_private_) return statements_.execute_alone(connection_.handle(), statement, parameters);
  Bindings bindings(statement, parameters);
  const std::size_t owed = std::exchange(owes_begin_, false) ? opening_.size() : 0;
  return statements_.execute(connection_.handle(), statement, bindings, std::span(opening_).first(owed));
}

void PostgresSession::run(xa::Flight& flight) {
  while (!flight.rest().empty()) {
    const xa::Flight::Statement& next = flight.rest().front();
    if (!run_together(flight)) flight.results.push_back(execute(next.sql, next.parameters));
  }
}

bool PostgresSession::run_together(xa::Flight& flight) {
  if (!owes_begin_ && connection_.status() != PQTRANS_INTRANS) return false;
  const Monitor::Own own(connection_.monitor());
  const std::size_t owed = std::exchange(owes_begin_, false) ? opening_.size() : 0;
  if (statements_.execute_together(connection_.handle(), flight, std::span(opening_).first(owed),
                                   is_private_))
    return true;
  owes_begin_ = owed > 0;
  return false;
}

Response PostgresSession::receive() {
  Response response = connection_.receive();
  routines_.note(response);
  if (LogTables::is_refusal(response)) response.message = fenced_incarnation;
  return response;
}

Reply PostgresSession::ask(const std::string& sql) {
  connection_.send(pay_begin() + sql);
  const Response response = receive();
  const Monitor::Observations& seen = connection_.monitor().seen();
  if (response.sqlstate == "25P02")
    throw Failure(Code::rm_error, "a statement failed: " + seen.error, {seen.sqlstate});
  if (response.failed()) throw Failure(Code::rm_error, response.message, {response.sqlstate});
  Reply reply{{}, parse_number<std::int64_t>(PQcmdTuples(response.results.back().get()))};
  for (int row = 0; row < response.rows(); ++row) {
    auto& values = reply.rows.emplace_back();
    for (int column = 0; column < PQnfields(response.table()); ++column)
      values.push_back(response.value(column, row));
  }
  return reply;
}

std::optional<bool> PostgresSession::add_marker(const std::string& table, const std::string& key,
                                                const std::string& results) {
  if (!is_private_ || switches_role_) return std::nullopt;
  std::string command;
  routines_.call(command,
                 " (text, bytea) AS INSERT INTO " + table +
                     " (id, results) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING 1",
                 {key, results});
  return !ask(command).rows.empty();
}

// A constraint that a function has deferred would be checked at the commit, and so would serializability.
std::function<void()> PostgresSession::logical_prepare(const std::string& table, const std::string& key) {
  routines_.call(command_.assign(""),
                 " (text) AS INSERT INTO " + table +
                     " (id, results) SELECT $1, '' "
                     "WHERE pg_catalog.current_setting('transaction_isolation') <> 'serializable'",
                 {key});
  if (switches_role_) command_ = as_initial_role(command_);
  command_.insert(0, "SET CONSTRAINTS ALL IMMEDIATE; ");
  connection_.send(command_);
  return [this] {
    const Response response = receive();
    if (response.failed())
      throw Failure(rollback_code(response.sqlstate), response.message, {response.sqlstate});
    if (!response.has_tag("INSERT 0 1"))
      throw Failure(Code::rb_protocol,
                    "a SERIALIZABLE transaction can fail at its commit, which the logical log cannot allow; "
                    "use another isolation level, or protocol = \"two-phase\"");
  };
}

// A transaction without an id has written nothing here. It may still have written through a foreign table,
// and under SERIALIZABLE its commit may fail, so those vote. A NOTIFY waits for the decision, as a reader
// does. A reader's transaction may log nothing, so this is where a snapshot's barrier has to stop it.
xa::Role PostgresSession::role() {
  if (owes_begin_ || options().isolation == Isolation::snapshot) return xa::Role::reader;
  if (options().orders_commit) return xa::Role::writer;
  const Monitor::Observations& seen = connection_.monitor().seen();
  if (seen.wrote || seen.disturbed || !connection_.is_open() || connection_.status() != PQTRANS_INTRANS) {
    return xa::Role::writer;
  }
  try {
    const Response only_read = connection_.query(
        "SELECT CASE WHEN pg_catalog.txid_current_if_assigned() IS NULL AND NOT EXISTS (SELECT FROM "
        "pg_catalog.pg_foreign_table) "
        "AND pg_catalog.current_setting('transaction_isolation') <> 'serializable' THEN " +
        (options().is_read_only ? "true" : Snapshots::passage(xid_.bqual())) + " END");
    return only_read.value() == "t" ? xa::Role::reader : xa::Role::writer;
  } catch (const Failure& failure) {
    // A statement that is cancelled in its passage may keep the barrier's lock.
    const std::string& sqlstate = failure.cause().sqlstate;
    if (sqlstate == "57014" || (sqlstate == "55P03" && connection_.is_pooled())) connection_.close();
    return xa::Role::writer;  // end() will find what is wrong
  }
}

base::Refusal PostgresSession::pending_error() {
  if (connection_.status() == PQTRANS_ACTIVE) return "a command's results were left unread";
  if (connection_.status() != PQTRANS_INERROR) return {};
  return "a statement failed: " + connection_.monitor().seen().error;
}

void PostgresSession::savepoint(xa::Savepoint action, std::size_t depth) {
  catch_up();  // or the sentinel would go with the child
  while (connection_.status() == PQTRANS_ACTIVE) connection_.receive();
  const Monitor::Own own(connection_.monitor());
  ask(base::join(savepoint_statements(action, depth), "; "));
}

bool PostgresSession::left_by_application() {
  const Monitor::Observations& seen = connection_.monitor().seen();
  if (seen.restarted || seen.reset) return seen.restarted;
  if (connection_.status() == PQTRANS_IDLE) return true;
  if (!seen.saw_rollback || connection_.status() != PQTRANS_INTRANS || !seen.has_sentinel) return false;
  return connection_.query("SHOW default_transaction_read_only").value() !=
         Monitor::sentinel(guard_.fallback());
}

// Finds out, once, in what state the application has left the branch.
void PostgresSession::examine() {
  if (std::exchange(examined_, true)) return;
  if (owes_begin_) return connection_.monitor().stop();  // the server has never heard of it
  const Monitor::Observations& seen = connection_.monitor().seen();
  bool left = false;
  try {
    if (connection_.status() == PQTRANS_ACTIVE || PQpipelineStatus(connection_.handle()) != PQ_PIPELINE_OFF) {
      rollback_reason_.emplace(
          Code::rb_protocol,
          "a command's results were left unread; read them all before the transaction ends");
      // One of them may be that of a COMMIT.
      while (connection_.status() == PQTRANS_ACTIVE) connection_.receive();
    }
    connection_.monitor().stop();
    left = left_by_application();
    connection_.require_open();
    if (connection_.status() == PQTRANS_INERROR) {
      const Code cause = statement_failure(seen.sqlstate.c_str(), "").code();
      rollback_reason_.emplace(xa::is_conflict(cause) ? cause : Code::rb_rollback,
                               "a statement failed, which aborts a PostgreSQL transaction: " + seen.error,
                               xa::DatabaseError{seen.sqlstate});
    }
  } catch (const Failure& failure) {
    connection_.monitor().stop();
    connection_.close();
    if (!rollback_reason_) rollback_reason_.emplace(Code::rb_communication, failure.what());
  }
  if (seen.reset)
    rollback_reason_.emplace(Code::rb_protocol, "the application reset the connection in mid-transaction");
  left |= seen.restarted;
  leaked_ = seen.committed || (left && (guard_.has_read_only_session() ? seen.set_on : seen.ran_on));
  if (left || leaked_) {
    rollback_reason_.emplace(Code::rb_protocol,
                             "the application ended the transaction on the PostgreSQL connection itself");
  }
}

void PostgresSession::end() {
  examine();
  if (rollback_reason_) throw Failure(*rollback_reason_);
}

// For a command that the server answers only when its synchronous standby has it.
Response PostgresSession::receive_after_standby() try { return receive(); } catch (const Failure& failure) {
  throw Failure(failure.code(), failure.what() + standby_.hint());
}

// Empty if there is nothing to send.
std::string PostgresSession::rollback_command() {
  std::string command =
      std::string(connection_.status() != PQTRANS_IDLE ? "ROLLBACK" : "") + guard_.after_rollback();
  guard_.note_lifted();
  return command;
}

// PostgreSQL answers PREPARE and COMMIT in a failed transaction with success, and the tag ROLLBACK.
Response PostgresSession::conclude(std::string_view expected_tag) {
  Response response = receive_after_standby();
  if (response.has_tag(expected_tag)) {
    guard_.note_lifted();
    standby_.confirm(response);
    return response;
  }
  if (const std::string rollback = rollback_command(); !rollback.empty()) connection_.exchange(rollback);
  const bool has_checked_route = !route_check_.empty() && command_.starts_with(route_check_);
  if (has_checked_route && response.sqlstate == moved_pooler && response.results.size() == 1) {
    connection_.close();
    throw Failure(Code::rb_transient,
                  "the server behind the pooler has restarted, or is another one now; try again");
  }
  commit_order_.explain(response);
  if (response.failed())
    throw Failure(rollback_code(response.sqlstate), response.message, {response.sqlstate});
  throw Failure(Code::rb_rollback, "PostgreSQL rolled the transaction back");
}

// What has to come before a prepare or a commit. A statement's timeout would cut short the wait for the
// standby.
std::string& PostgresSession::begin_last_command() {
  command_.assign(options().statement_timeout.count() > 0 ? "SET LOCAL statement_timeout TO DEFAULT; " : "");
  if (options().is_combined && !connection_.limits().checks_at_once)
    routines_.call(command_, refuse_deferred_triggers);
  if (options().orders_commit) commit_order_.append_vote(command_, options().is_read_only, switches_role_);
  return command_;
}

Answer PostgresSession::prepare() {
  if (std::exchange(owes_begin_, false)) return answered(Code::read_only);
  if (options().orders_commit && options().is_read_only) return as_read_only_vote(commit_one_phase());
  standby_.before_prepare(begin_last_command().insert(0, route_check_).append(guard_.before_commit()));
  command_.append("PREPARE TRANSACTION '").append(gid_).append("'; ");
  // Those who wait for this branch's locks could take all the pooler's sessions, and leave none to end it.
  if (shares_sessions()) command_.append(Connection::hold_session).append("; ");
  standby_.after_prepare(command_);
  connection_.send(command_);
  return [this] {
    prepared_txid_ = conclude("PREPARE TRANSACTION").value();
    if (shares_sessions()) connection_.note_held_session();
    return Code::ok;
  };
}

Answer PostgresSession::commit_one_phase() {
  const bool is_unstarted = std::exchange(owes_begin_, false);
  if (!is_unstarted && connection_.status() != PQTRANS_INTRANS)
    throw Failure(Code::rb_communication, "the transaction was lost");
  const bool waits_for_disk =
      log_tables_.append_additions(is_unstarted ? command_.assign("") : begin_last_command());
  if (is_unstarted && !waits_for_disk) return answered();
  if (waits_for_disk && switches_role_) command_ = as_initial_role(command_) + "; ";
  if (is_unstarted) command_.insert(0, shares_sessions() ? base::join(opening_, "; ") + "; " : "BEGIN; ");
  if (!waits_for_disk || standby_.may_exist()) standby_.before_commit(command_);
  connection_.send(command_.insert(0, guard_.before_commit()).append("COMMIT"));
  return [this] {
    conclude("COMMIT");
    return Code::ok;
  };
}

Answer PostgresSession::rollback_unprepared() {
  examine();
  owes_begin_ = false;
  const std::string rollback = rollback_command();
  const bool sent = !rollback.empty() && succeeds([&] { connection_.send(rollback); });
  return [this, sent] {
    // A lost connection has rolled back too.
    if (sent) succeeds([this] { connection_.receive(); });
    if (leaked_) throw Failure(Code::heuristic_hazard, rollback_reason_->what());
    return Code::ok;
  };
}

Answer PostgresSession::finish_prepared(const xa::Xid& xid, Ending ending) {
  if (!is_idle()) throw try_later(ending, "a local transaction is open on the connection");
  if (xid != xid_) gid_ = to_gid(xid_ = xid);
  command_.assign(ending == Ending::commit ? "COMMIT PREPARED '" : "ROLLBACK PREPARED '")
      .append(gid_)
      .append("'");
  const bool has_kept_session = connection_.holds_session();
  // A refusal for want of the owner's role would cost the session.
  const bool is_sent = !has_kept_session || !finishes_as_owner_;
  if (is_sent && connection_.take_held_session()) {
    connection_.send_together(std::array{std::string("COMMIT"), command_});
  } else if (is_sent) {
    connection_.send(command_);
  }
  return [this, ending, is_sent, has_kept_session] {
    Response response = is_sent ? receive_after_standby() : finish_as_owner(connection_, gid_, command_);
    const bool was_refused = is_sent && response.sqlstate == "42501";
    finishes_as_owner_ |= was_refused;
    if (was_refused) response = finish_as_owner(connection_, gid_, command_);
    if (response.sqlstate == "42704") {
      // Another transaction manager takes this answer as leave to forget its decision.
      if (ending == Ending::commit) standby_.catch_up();
      throw Failure(Code::unknown_xid, "PostgreSQL has no such prepared transaction");
    }
    if (response.failed()) throw try_later(ending, response.message);
    // A rollback that a failover loses leaves a branch without a decision, which is rolled back again.
    if (ending == Ending::commit)
      standby_.confirm_commit_prepared(response, has_kept_session && !was_refused);
    return Code::ok;
  };
}

xa::Fate PostgresSession::fate(const xa::Xid& /*xid*/, std::string_view prepare_token) {
  base::Decoder fields(prepare_token);
  const std::string_view cluster = fields.counted();
  if (!cluster.empty() && !cluster_.empty() && cluster != cluster_) {
    throw Failure(
        Code::rm_error,
        "the branch was prepared in another PostgreSQL cluster; point the resource's URL at that one");
  }
  require_same_database_through_pooler(connection_, Recheck::each_second);
  const xa::Fate fate = fate_of(connection_, fields.counted());
  // The decision goes once this is answered, and a standby that lacks the commit would need it.
  if (fate != xa::Fate::rolled_back) standby_.catch_up();
  return fate;
}

}  // namespace

std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits) {
  return std::make_unique<PostgresSession>(url, limits);
}

}  // namespace flextx::rm::postgres
