// XA over the server's XA statements. XA END is held back and sent with the command that follows it, which
// saves a round trip and makes suspending and joining a matter of keeping the connection.
#include <errmsg.h>
#include <mysqld_error.h>

#include <algorithm>
#include <boost/algorithm/string/replace.hpp>

#include "base/text.hpp"
#include "rm_adapters/adapters.hpp"
#include "rm_adapters/mysql/backups.hpp"
#include "rm_adapters/mysql/changes.hpp"
#include "rm_adapters/mysql/checks.hpp"
#include "rm_adapters/mysql/connection.hpp"
#include "rm_adapters/mysql/detached.hpp"
#include "rm_adapters/mysql/failover_checks.hpp"
#include "rm_adapters/mysql/grants.hpp"
#include "rm_adapters/mysql/guards.hpp"
#include "rm_adapters/mysql/isolation.hpp"
#include "rm_adapters/mysql/locks.hpp"
#include "rm_adapters/mysql/promotion.hpp"
#include "rm_adapters/mysql/replica.hpp"
#include "rm_adapters/mysql/sql_text.hpp"
#include "rm_adapters/mysql/statement.hpp"
#include "rm_adapters/mysql/succession.hpp"
#include "rm_adapters/mysql/tables.hpp"

namespace flextx::rm::mysql {
namespace {

using xa::Code;
using xa::Failure;

Code rollback_code(unsigned error) { return conflict_code(error).value_or(Code::rb_other); }

ConnectionId owner_in(std::string_view prepare_token) { return PrepareToken::decode(prepare_token).owner; }

class MysqlSession final : public SqlSession, public xa::LockWaits {
 public:
  MysqlSession(const std::string& url, const xa::Limits& limits)
      : SqlSession(engine_table_sql()), connection_(url, limits) {}

  void adopt(void* handle, const std::string& identity) override {
    adoption_ = {static_cast<MYSQL*>(handle), identity};
    is_adopted_ = is_handed_out_ = true;
  }
  xa::Capabilities capabilities() override { return with_isolation(commit_order_, snapshots_, backups_); }
  std::vector<std::string> schema() const override {
    return {SqlSession::schema().front(), votes_.definition()};
  }
  void return_handle() noexcept override { connection_.give_back(); }
  std::string identity() override { return connection_.identity(); }
  // COM_RESET_CONNECTION would keep the database that USE has chosen.
  bool reset_session() override {
    const xa::Reset reset = connection_.limits().reset;
    return reset == xa::Reset::never ||
           (reset == xa::Reset::after_change && !connection_.has_state() && !is_blind());
  }

  void connect() override;
  void disconnect() noexcept override {
    connection_.close();
    statements_.forget();
    log_tables_.forget_connection();
    lock_timeouts_.forget_connection();
    replica_.forget_connection();
    succession_.forget_connection();
    holds_prepared_ = false;
  }

  Answer begin(const xa::Xid& xid) override;
  Answer begin_lazily(const xa::Xid& xid) override;
  void end() override;
  Answer prepare() override;
  Answer commit_one_phase() override;
  Answer rollback_unprepared() override;
  Answer finish_prepared(const xa::Xid& xid, Ending ending) override;
  std::vector<xa::Xid> scan() override { return detached().scan(); }
  void await_replicas() override { replica_.catch_up(); }

  void* native() override;
  Result execute(std::string_view sql, const Parameters& parameters) override;
  std::int64_t stream(std::string_view sql, const Parameters& parameters, const RowHandler& on_row) override;
  void run(xa::Flight& flight) override {
    if (run_all_but_last_changes(flight)) changes_.finish();
  }
  std::function<void()> start(xa::Flight& flight) override;
  std::function<void()> run_with_prepare(xa::Flight& flight) override;
  bool has_met_conflict() override { return connection_.observations().lock_failure.has_value(); }
  void require_sound_branch() override { end(); }
  sql::Dialect dialect() override { return dialect_of(connection_.handle()); }
  void foresee(std::span<const std::string_view> statements) override {
    next_is_plain_ = !is_handed_out_ && std::ranges::all_of(statements, is_plain_work);
  }
  std::string locate(const std::string& table) override {
    if (connection_.database().empty())
      throw Failure(Code::rm_error, "the URL names no database for " + table + "; add one");
    return "`" + boost::replace_all_copy(connection_.database(), "`", "``") + "`." + table;
  }
  Reply ask(const std::string& sql) override {
    Response response = connection_.work(sql);
    return {std::move(response.rows), response.count};
  }
  void send_ahead(const std::string& sql, const Parameters& /*none*/) override {
    connection_.defer_insert(sql);
  }
  std::optional<std::int64_t> take_ahead() override { return connection_.take_deferred_insert(); }
  std::function<void()> logical_prepare(const std::string& table, const std::string& key) override;
  xa::LogTables& log_tables() override { return log_tables_; }
  bool has_local_work() override;
  // The server has no reliable way to tell that a branch has only read, so any that was used votes, unless it
  // could not write and its locks do not matter.
  xa::Role role() override {
    const bool is_used = connection_.observations().used || changes_.are_unsent();
    return is_used && (!options().is_read_only || options().orders_commit) ? xa::Role::writer
                                                                           : xa::Role::reader;
  }
  base::Refusal pending_error() override;
  void savepoint(xa::Savepoint action, std::size_t depth) override;
  std::function<void()> interrupt() override { return connection_.interrupt(); }
  void sever() override { connection_.socket().sever(); }
  std::uint64_t session() override { return connection_.id().number; }
  std::vector<xa::LockWait> lock_waits() override { return mysql::lock_waits(connection_); }
  xa::BranchLocks locks_of(const xa::Xid& prepared) override {
    return locks_of_prepared(connection_, prepared);
  }
  xa::Affinity affinity() const override {
    return connection_.is_hooked() && !replica_.is_awaited() ? xa::Affinity::connection
                                                             : xa::Affinity::caller;
  }
  std::string prepare_token() const override;
  bool evict_owner(std::string_view prepare_token) override {
    return holds_prepared_ || detached().evict_owner(owner_in(prepare_token));
  }
  xa::Fate fate(const xa::Xid& xid, std::string_view prepare_token) override;
  bool may_have_lost(const std::set<std::string>& prepare_tokens) override {
    std::vector<ConnectionId> owners(prepare_tokens.size());
    std::ranges::transform(prepare_tokens, owners.begin(), owner_in);
    return detached().may_have_lost(std::move(owners));
  }
  Findings diagnose() override;
  std::vector<std::string> grants(const std::string& user, xa::Duties duties) const override {
    return least_grants(connection_.database(), user, duties);
  }

 private:
  DetachedBranches& detached() {
    connection_.restore_autocommit();
    connection_.leave_if_demoted();
    return detached_;
  }
  const std::string& command(const char* verb, const char* suffix = "") {
    return command_.assign(verb).append(xid_sql_).append(suffix);
  }
  void borrow(MYSQL* handle, const std::string& identity);
  std::vector<std::string> start_commands(const xa::Xid& xid);
  // Whether the application may use the handle, and nothing shows what it does there.
  bool is_blind() const { return is_handed_out_ && !connection_.is_hooked(); }
  bool may_fail_over() const {
    return connection_.has_binary_log() && (connection_.has_several_hosts() || replica_.was_enabled());
  }
  bool run_all_but_last_changes(xa::Flight& flight);
  void require_sound_connection();
  void audit();
  bool end_unstarted();
  Answer end_local(Ending ending);
  void end_and_send(const char* verb, const char* suffix = "");
  void look_for_replica(bool is_for_prepare);
  void conclude();
  void commit_detached(const xa::Xid& xid);
  void check_rollback(const Response& rollback);

  Statements statements_;  // closed after the connection, when that takes no I/O
  Connection connection_;
  Changes changes_{connection_, statements_};
  DetachedBranches detached_{connection_};
  LogTables log_tables_{*this, connection_};
  BulkInsertGuard bulk_inserts_{connection_};
  LockTimeouts lock_timeouts_{connection_};
  Replica replica_{*this, connection_};
  OwnTable votes_ = vote_table(*this);
  Succession succession_{connection_, votes_};
  CommitOrder commit_order_{connection_, votes_};
  Snapshots snapshots_{connection_, votes_, log_tables_};
  Backups backups_{*this, connection_};
  xa::Xid xid_;
  std::optional<Position> position_;      // of its prepare
  std::optional<Failure> audit_failure_;  // which lasts for the rest of the branch
  std::string xid_sql_;
  std::string command_;
  std::optional<std::pair<MYSQL*, std::string>> adoption_;  // until connect()
  bool is_adopted_ = false;
  bool is_handed_out_ = false;
  bool next_is_plain_ = false;
  bool is_local_ = false;  // the branch is an ordinary transaction
  bool holds_prepared_ = false;
  bool is_detached_ = false;  // the server took the branch from the connection as it prepared it
  bool committed_here_ = false;
};

void MysqlSession::connect() {
  // A local transaction must not be cut in two.
  const bool has_to_move = connection_.may_be_demoted() && !connection_.is_guarded() && !has_local_work();
  if (connection_.is_open() && !connection_.was_replaced() && !connection_.socket().is_closed() &&
      !has_to_move)
    return;
  commit_order_.note_new_connection();
  if (const auto adoption = std::exchange(adoption_, std::nullopt))
    return borrow(adoption->first, adoption->second);
  disconnect();
  detached_.invalidate();
  try {
    connection_.open();
    require_fitness(inspect(connection_));
    if (!connection_.has_several_hosts()) refuse_early_promotion(connection_);
    if (connection_.has_several_hosts() || replica_.is_enabled()) succession_.start();
    bulk_inserts_.after_connect();
  } catch (const Failure&) {
    disconnect();
    throw;
  }
}

// The server's fitness is known from the connection that gave the identity.
void MysqlSession::borrow(MYSQL* handle, const std::string& identity) try {
  connection_.borrow(handle);
  require_identity(connection_.identity(), identity);
  replica_.look();
  if (may_fail_over()) succession_.start();
} catch (const Failure&) {
  connection_.give_back();
  throw;
}

void* MysqlSession::native() {
  if (std::exchange(is_handed_out_, true) || !is_blind()) return connection_.handle();
  // An upgrade of the library has brought that about, which nobody may have noticed.
  if (is_built_for_hook && connection_.is_open())
    notify(Notice::Level::warning,
           "flextx does not know this client library, and sees less of a native handle; run flextx doctor");
  // A count that cannot be had now differs from any later one, so the branch will not commit.
  if (connection_.is_guarded()) succeeds([this] { lock_timeouts_.start(); });
  return connection_.handle();
}

Result MysqlSession::execute(std::string_view sql, const Parameters& parameters) {
  connection_.clear_tls_errors();
  connection_.note_statement(sql);
  Result result;
  const auto run = [&] { result = statements_.execute(connection_, !is_handed_out_, sql, parameters); };
  if (sets_unique_checks(sql) && connection_.is_mariadb()) {
    connection_.overrule_unique_checks(run);
  } else {
    run();
  }
  return result;
}

std::int64_t MysqlSession::stream(std::string_view sql, const Parameters& parameters,
                                  const RowHandler& on_row) {
  if (sets_unique_checks(sql)) return execute(sql, parameters).row_count;
  connection_.note_statement(sql);
  // The handler may use OpenSSL.
  const RowHandler and_clear_errors = [&](const RowView& row) {
    on_row(row);
    connection_.clear_tls_errors();
  };
  connection_.clear_tls_errors();
  const Result rest = statements_.execute(connection_, !is_handed_out_, sql, parameters, &and_clear_errors);
  for (const RowView row : rest) on_row(row);
  return rest.row_count;
}

// False if the flight does not end with changes, and so has run whole.
bool MysqlSession::run_all_but_last_changes(xa::Flight& flight) {
  while (!flight.rest().empty()) {
    const xa::Flight::Statement& next = flight.rest().front();
    const std::size_t taken = changes_.take(flight, !is_handed_out_);
    if (taken == flight.rest().size()) return true;
    taken > 0 ? changes_.finish() : flight.results.push_back(execute(next.sql, next.parameters));
  }
  return false;
}

std::function<void()> MysqlSession::start(xa::Flight& flight) {
  if (!run_all_but_last_changes(flight)) return nullptr;
  changes_.send(false);
  return [this] { changes_.finish(); };
}

std::function<void()> MysqlSession::run_with_prepare(xa::Flight& flight) {
  if (!run_all_but_last_changes(flight)) return nullptr;
  return [this] {
    changes_.finish();
    audit();
  };
}

std::string MysqlSession::prepare_token() const {
  const ConnectionId& id = connection_.id();
  const ConnectionId owner = is_detached_ ? ConnectionId{id.server_start, 0, id.server, 0} : id;
  return PrepareToken{owner, position_}.encode();
}

xa::Fate MysqlSession::fate(const xa::Xid& xid, std::string_view prepare_token) {
  if (committed_here_ && xid == xid_) return xa::Fate::committed;
  const PrepareToken token = PrepareToken::decode(prepare_token);
  DetachedBranches& branches = detached();
  // A primary may have been demoted, or rebuilt as a replica under its old identity.
  const bool is_own_server =
      token.owner.server == connection_.id().server && !(token.position && is_read_only(connection_));
  // That another server does not list the branch proves nothing by itself.
  if (!is_own_server) {
    branches.require_unlisted(xid);
    if (!succession_.has_received(token.position)) {
      notify(Notice::Level::warning,
             "a failover has lost a prepared branch: the new primary never applied it");
      return xa::Fate::rolled_back;
    }
  }
  const xa::Fate fate = is_own_server ? branches.fate(xid, token.owner) : branches.fate_on_successor(xid);
  if (fate != xa::Fate::unconfirmed) replica_.catch_up();
  return fate;
}

bool MysqlSession::has_local_work() {
  MYSQL* const handle = connection_.handle();
  const bool told = mysql_errno(handle) == CR_SERVER_GONE_ERROR || mysql_errno(handle) == CR_SERVER_LOST;
  return (handle->server_status & SERVER_STATUS_IN_TRANS) != 0 && !told;
}

Findings MysqlSession::diagnose() {
  connection_.open();
  Findings findings = inspect(connection_);
  findings.push_back(lock_timeouts_.diagnose());
  const bool has_failover = connection_.has_several_hosts() || replica_.is_enabled();
  if (has_failover && connection_.has_binary_log())
    std::ranges::move(succession_.diagnose(!replica_.is_missing()), std::back_inserter(findings));
  findings.push_back(check(
      "connection", !connection_.is_proxied(), "direct", Level::fault,
      "a proxy stands in for the server, so a session may be lent to other clients, and flextx ends none",
      "connect to the server directly"));
  std::ranges::move(inspect_further(connection_), std::back_inserter(findings));
  if (has_failover) std::ranges::move(inspect_failover(connection_), std::back_inserter(findings));
  disconnect();
  return findings;
}

std::vector<std::string> MysqlSession::start_commands(const xa::Xid& xid) {
  // The application would go on working on its own connection, outside the branch.
  if (is_adopted_ && !connection_.is_borrowed()) throw handle_was_lost();
  if (connection_.is_busy())
    throw Failure(Code::outside, "a result is unread on the connection; fetch or free it first");
  if (connection_.may_be_demoted()) throw Failure(Code::rm_failed, "the server is no longer the primary");
  xid_sql_ = to_sql(xid);
  connection_.restore_settings(is_handed_out_);
  bulk_inserts_.before_branch();
  lock_timeouts_.stop();
  audit_failure_.reset();
  changes_.discard();
  xid_ = xid;
  position_.reset();
  committed_here_ = is_local_ = is_detached_ = false;
  detached_.invalidate();
  std::vector<std::string> commands;
  if (const std::vector<std::string> modes = transaction_modes(options()); !modes.empty())
    commands.push_back("SET TRANSACTION " + base::join(modes));
  commands.push_back(command("XA START "));
  if (options().orders_commit) commands.push_back(commit_order_.opening());
  return commands;
}

Answer MysqlSession::begin(const xa::Xid& xid) {
  const std::vector<std::string> commands = start_commands(xid);
  for (const std::string& one : commands) connection_.send(one, &one != &commands.back());
  return [this, has_modes = commands.size() > 1] {
    const Response set = has_modes ? connection_.receive() : Response();
    const Response response = connection_.receive();
    const Response opened = options().orders_commit ? connection_.receive() : Response();
    if (response.error == ER_XAER_DUPID) throw Failure(Code::duplicate_xid, response.message);
    if (response.error == ER_XAER_OUTSIDE || response.error == ER_XAER_RMFAIL) {
      throw Failure(Code::outside,
                    "a local transaction or LOCK TABLES is open on the connection; finish it first");
    }
    if (response.failed()) throw Failure(Code::rm_error, response.message);
    if (set.failed()) throw Failure(Code::rm_failed, set.message, set.cause());
    if (opened.failed()) throw Failure(Code::rm_failed, opened.message, opened.cause());
    connection_.watch();
    if (is_blind() && !succeeds([this] { lock_timeouts_.start(); }))
      throw Failure(Code::rm_failed, "the session's counters cannot be read; run flextx doctor");
    return Code::ok;
  };
}

Answer MysqlSession::begin_lazily(const xa::Xid& xid) {
  const bool is_plain = std::exchange(next_is_plain_, false);
  if (!connection_.can_defer_start()) {
    connection_.turn_autocommit_off();
    return begin(xid);
  }
  // Work that can neither commit by itself nor be prepared has no use for XA. With autocommit off, its first
  // statement begins a transaction.
  std::vector<std::string> commands = start_commands(xid);
  is_local_ = is_plain && commands.size() == 1;
  if (!is_local_) connection_.defer_start(std::move(commands));
  connection_.watch();
  return answered();
}

// True if the server never heard of the branch.
bool MysqlSession::end_unstarted() {
  if (!connection_.withdraw_deferred_start()) return false;
  connection_.guard(false);
  return true;
}

void MysqlSession::require_sound_connection() {
  if (const auto& failure = connection_.observations().deferred_start_failure)
    throw Failure(Code::rb_other, "XA START failed: " + *failure);
  if (connection_.observations().tried_reset)
    throw Failure(Code::rb_protocol, "the application reset the connection in mid-transaction");
  if (!connection_.is_open() || connection_.was_replaced() || connection_.socket().is_closed()) {
    throw Failure(Code::rb_communication, "the connection to the server was lost");
  }
  if (connection_.is_busy()) {
    throw Failure(Code::rb_protocol,
                  "a result was left unread; fetch or free it before the transaction ends");
  }
}

void MysqlSession::end() {
  require_sound_connection();
  if (const auto& refusal = connection_.observations().refusal)
    throw Failure(Code::rb_other, "a statement failed: " + *refusal);
  // The server undoes only the statement whose lock wait timed out. But that timeout is how a deadlock
  // between two databases ends, so it must not be possible to ignore it and commit.
  if (const auto& failure = connection_.observations().lock_failure) {
    throw Failure(rollback_code(failure->error), "a statement failed: " + failure->message, failure->cause());
  }
  if (!changes_.are_unsent()) audit();
}

// Asks the server about what its replies have not shown.
void MysqlSession::audit() {
  if (audit_failure_) throw Failure(*audit_failure_);
  try {
    if (is_blind()) connection_.ask_in_step("1");
    lock_timeouts_.check();
    bulk_inserts_.check();
  } catch (const Failure& failure) {
    if (failure.code() == Code::rb_timeout) throw;  // a rollback to a savepoint may yet cure it
    audit_failure_.emplace(failure.code() == Code::rm_failed ? Code::rb_communication : Code::rb_other,
                           failure.what());
    throw Failure(*audit_failure_);
  }
}

base::Refusal MysqlSession::pending_error() try {
  end();
  return {};
} catch (const Failure& failure) {
  return failure.what();
}

void MysqlSession::savepoint(xa::Savepoint action, std::size_t depth) {
  if (connection_.is_busy() || connection_.was_replaced()) end();
  Connection::Observations after = connection_.observations();
  for (const std::string& sql : savepoint_statements(action, depth)) check_rollback(connection_.work(sql));
  // After a deadlock there would have been no savepoint left.
  if (action == xa::Savepoint::roll_back) {
    after.lock_failure.reset();
    after.refusal.reset();
    if (lock_timeouts_.is_started()) lock_timeouts_.start();
  }
  connection_.revise(std::move(after));
}

// Nothing has been asked of the branch yet, so it is known not to have committed.
void MysqlSession::look_for_replica(bool is_for_prepare) try {
  connection_.leave_if_demoted();
  replica_.look();
  if (is_for_prepare && may_fail_over()) succession_.before_prepare();
} catch (const Failure& failure) {
  disconnect();
  throw Failure(failure.code() == Code::rm_failed ? Code::rb_communication : Code::rb_other, failure.what());
}

void MysqlSession::end_and_send(const char* verb, const char* suffix) {
  connection_.send(command("XA END "), true);
  connection_.send(command(verb, suffix));
}

// Reads the replies to XA END and to the prepare or commit after it.
void MysqlSession::conclude() {
  const Response ended = connection_.receive();
  const Response response = connection_.receive();
  if (!response.failed()) return;
  const Response rollback = connection_.exchange("XA ROLLBACK " + xid_sql_);
  const bool says_rolled_back = rollback_code(response.error) != Code::rb_other ||
                                response.error == ER_XA_RBROLLBACK ||
                                response.error == ER_OPTION_PREVENTS_STATEMENT;
  // A read-only server refuses the rollback as well, and the branch would stay with its locks.
  if (rollback.failed() && rollback.error != ER_XAER_NOTA) disconnect();
  // An error carries no status, so the branch would pass for a local transaction.
  connection_.handle()->server_status &= ~unsigned{SERVER_STATUS_IN_TRANS};
  connection_.guard(false);
  if (!rollback.failed() || (ended.failed() && !says_rolled_back)) check_rollback(rollback);
  // The branch is gone, and nothing says which way.
  if (rollback.failed() && !says_rolled_back) throw Failure(Code::rm_failed, response.message);
  const Response& first = ended.failed() ? ended : response;
  throw Failure(rollback_code(response.error), first.message, first.cause());
}

void MysqlSession::check_rollback(const Response& rollback) {
  if (rollback.error == ER_XAER_NOTA) {
    throw Failure(Code::heuristic_hazard,
                  "the application ended the branch, or reset the connection, by itself");
  }
  if (rollback.failed() || rollback.warnings == 0) return;
  const Response warnings = connection_.exchange("SHOW WARNINGS");
  for (const auto& warning : warnings.rows) {
    if (warning.at(1) == std::to_string(ER_WARNING_NOT_COMPLETE_ROLLBACK)) {
      throw Failure(Code::heuristic_mixed,
                    "writes to tables that do not use InnoDB could not be rolled back");
    }
  }
}

// InnoDB checks everything at once, and takes its locks as it goes.
std::function<void()> MysqlSession::logical_prepare(const std::string& table, const std::string& key) {
  connection_.send("INSERT INTO " + table + " (id, results) VALUES (" + key + ", X'')");
  return [this] {
    if (const Response response = connection_.receive(); response.failed())
      throw Failure(rollback_code(response.error), response.message, response.cause());
  };
}

Answer MysqlSession::prepare() {
  if (options().orders_commit && options().is_read_only) return as_read_only_vote(commit_one_phase());
  // A question to the server must not overtake the start of the branch.
  if (changes_.are_unsent() && !replica_.is_look_due() && !may_fail_over()) {
    changes_.send(true);
  } else {
    changes_.receive();
    if (end_unstarted()) return answered(Code::read_only);
    look_for_replica(true);
  }
  if (options().orders_commit) commit_order_.send_vote();
  end_and_send("XA PREPARE ");
  return [this] {
    changes_.receive();
    const std::optional<Failure> failure =
        options().orders_commit ? commit_order_.receive_vote() : std::nullopt;
    conclude();
    if (failure) {
      connection_.guard(false);
      connection_.query("XA ROLLBACK " + xid_sql_);
      throw Failure(*failure);
    }
    is_detached_ =
        !connection_.is_mariadb() && (connection_.handle()->server_status & SERVER_STATUS_IN_TRANS) == 0;
    // Any other code would say that the branch is not prepared.
    if (may_fail_over() && !succeeds([this] { position_ = succession_.after_prepare(); }))
      throw Failure(Code::rm_failed, "the server did not tell the GTID of the prepare");
    replica_.confirm_prepare();
    holds_prepared_ = true;
    return Code::ok;
  };
}

Answer MysqlSession::end_local(Ending ending) {
  connection_.guard(false);
  connection_.send(ending == Ending::commit ? "COMMIT AND NO CHAIN NO RELEASE"
                                            : "ROLLBACK AND NO CHAIN NO RELEASE");
  return [this, ending] {
    const Response response = connection_.receive();
    if (response.failed()) throw Failure(Code::rm_failed, response.message);
    ending == Ending::commit ? replica_.confirm_commit() : check_rollback(response);
    return Code::ok;
  };
}

Answer MysqlSession::commit_one_phase() {
  if (end_unstarted()) return answered();
  look_for_replica(false);
  if (is_local_) return end_local(Ending::commit);
  connection_.guard(false);
  end_and_send("XA COMMIT ", " ONE PHASE");
  return [this] {
    conclude();
    replica_.confirm_commit();
    return Code::ok;
  };
}

Answer MysqlSession::rollback_unprepared() {
  if (connection_.was_replaced()) {
    disconnect();
    throw Failure(Code::heuristic_hazard,
                  "the connection was replaced in mid-transaction, so statements may have autocommitted");
  }
  if (end_unstarted()) return answered();
  if (connection_.is_busy() || (is_blind() && !succeeds([this] { connection_.ask_in_step("1"); })))
    disconnect();
  if (is_local_) return end_local(Ending::rollback);
  connection_.guard(false);
  // XA END fails on a branch that a deadlock has made rollback-only, and XA ROLLBACK is due all the same.
  const bool sent = succeeds([this] { end_and_send("XA ROLLBACK "); });
  return [this, sent] {
    Response rollback;
    const auto read_replies = [&] {
      connection_.receive();
      rollback = connection_.receive();
    };
    if (!sent || !succeeds(read_replies)) return Code::ok;  // a lost connection has rolled back too
    if (rollback.failed()) disconnect();
    check_rollback(rollback);
    return Code::ok;
  };
}

// Another transaction manager never asks for the branch's fate. It forgets its decision on XA_OK and on
// XAER_NOTA, so neither may be given while the replica could lack the commit.
void MysqlSession::commit_detached(const xa::Xid& xid) {
  DetachedBranches& branches = detached();
  replica_.look();
  try {
    branches.finish(xid, Ending::commit);
  } catch (const Failure& failure) {
    if (failure.code() == Code::unknown_xid) replica_.catch_up();
    throw;
  }
  replica_.confirm_commit();
}

Answer MysqlSession::finish_prepared(const xa::Xid& xid, Ending ending) {
  if (!holds_prepared_) {
    try {
      ending == Ending::commit ? commit_detached(xid) : detached().finish(xid, ending);
    } catch (const Failure& failure) {
      if (failure.code() == Code::rm_error) throw try_later(ending, failure.what());
      throw;
    }
    return answered();
  }
  connection_.leave_if_demoted();
  // The application may have its handle back before the reply is read.
  connection_.guard(false);
  connection_.send(command(ending == Ending::commit ? "XA COMMIT " : "XA ROLLBACK "));
  return [this, ending] {
    const Response response = connection_.receive();
    // MySQL 8 detaches a branch as it prepares it, so there another connection can have finished it.
    if (response.error == ER_XAER_NOTA) throw Failure(Code::rm_failed, response.message);
    connection_.guard(response.failed());
    if (response.failed()) throw try_later(ending, response.message);
    holds_prepared_ = false;
    ending == Ending::commit ? replica_.confirm_commit() : check_rollback(response);
    committed_here_ = ending == Ending::commit;
    return Code::ok;
  };
}

}  // namespace

std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits) {
  return std::make_unique<MysqlSession>(url, limits);
}

}  // namespace flextx::rm::mysql
