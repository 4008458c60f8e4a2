#include "rm_adapters/mysql/connection.hpp"

#include <errmsg.h>
#include <mysqld_error.h>
#include <openssl/err.h>

#include <algorithm>
#include <cstdio>
#include <mutex>
#include <random>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/promotion.hpp"
#include "rm_adapters/mysql/sql_text.hpp"

namespace flextx::rm::mysql {
namespace {

using xa::Code;
using xa::Failure;

constexpr unsigned more_results = 8;          // a status flag whose name differs between the libraries
constexpr unsigned connection_killed = 1927;  // MariaDB only
constexpr unsigned session_killed = 3169;     // MySQL only
constexpr unsigned idle_too_long = 4031;      // MySQL only; MariaDB gives the number another meaning

// Stands in the library's count of packets after a reply to a command of ours. The protocol starts that count
// anew for each command, so without the client hook this shows that nobody else has sent one since.
constexpr unsigned no_command_since = 1U << 31U;

// time_zone is tracked so that fetch_changes() has a variable to touch.
constexpr std::string_view keep_unique_checks_sql =
    "SET unique_checks = 1, session_track_system_variables = CASE "
    "WHEN @@session_track_system_variables = '*' THEN '*' "
    "WHEN LENGTH(@@session_track_system_variables) > 0 "
    "THEN CONCAT(@@session_track_system_variables, ',unique_checks,time_zone') "
    "ELSE 'unique_checks,time_zone' END";

// Those that the last reply says have changed. Names and values take turns.
std::vector<std::string_view> reported_variables(MYSQL* handle) {
  constexpr auto variables = SESSION_TRACK_SYSTEM_VARIABLES;
  std::vector<std::string_view> names;
  const char* text = nullptr;
  std::size_t size = 0;
  bool is_name = true;
  for (int end = mysql_session_track_get_first(handle, variables, &text, &size); end == 0;
       end = mysql_session_track_get_next(handle, variables, &text, &size)) {
    if (std::exchange(is_name, !is_name)) names.emplace_back(text, size);
  }
  return names;
}

// MariaDB 11 reports a change to any of a session's switches under the name of one, such as autocommit.
bool may_be_unique_checks(std::string_view name) {
  return name != "time_zone" && !name.starts_with("character_set_");
}

std::string token_lock(std::uint64_t token) { return "'flextx connection " + std::to_string(token) + "'"; }

// After such an error, nothing is known of what the server did.
bool is_loss(unsigned error, bool mariadb) {
  const bool from_client =
      (error >= CR_MIN_ERROR && error <= CR_MAX_ERROR) || (error >= 5000 && error < 6000);
  const bool farewell =
      mariadb ? error == connection_killed : error == session_killed || error == idle_too_long;
  return from_client || farewell || error == ER_SERVER_SHUTDOWN;
}

std::string no_answer(const xa::Limits& limits) {
  return "the server did not answer within " + std::to_string(limits.server_wait.count()) + " ms";
}

void initialise(MYSQL* handle) {
  static std::once_flag once;
  std::call_once(once, [] { mysql_library_init(0, nullptr, nullptr); });
  if (mysql_init(handle) == nullptr) throw std::bad_alloc();
}

// The library reads ahead, so a reply that came with the previous one is no longer on the socket.
void read_reply_blocking(MYSQL* handle, Socket& socket, base::Instant deadline, bool may_be_buffered) {
  if (may_be_buffered) {
    socket.call_until(deadline, [&] { mysql_read_query_result(handle); });
    return;
  }
  if (!socket.wait(POLLIN, deadline)) socket.sever();
  mysql_read_query_result(handle);
}

#ifdef MARIADB_PACKAGE_VERSION_ID

int descriptor_of(MYSQL* handle) { return mysql_get_socket(handle); }
bool may_reconnect(MYSQL* handle) { return handle->options.reconnect != 0; }

void prepare_for_bounded_waits(MYSQL* handle) { mysql_options(handle, MYSQL_OPT_NONBLOCK, nullptr); }

// Runs one of Connector/C's non-blocking calls. At the deadline the socket is severed, which makes it fail.
template <class Value, class Start, class Resume>
Value await(MYSQL* handle, Socket& socket, base::Instant deadline, Start start, Resume resume) {
  // Over TLS these calls block after all.
  std::optional<Socket::ReadLimit> limit;
  if (mysql_get_ssl_cipher(handle) != nullptr) limit.emplace(socket, deadline);
  Value value{};
  for (int wanted = start(&value, handle); wanted != 0;) {
    const int direction = (wanted & MYSQL_WAIT_WRITE) != 0 ? MYSQL_WAIT_WRITE : MYSQL_WAIT_READ;
    if (!socket.wait(direction == MYSQL_WAIT_WRITE ? POLLOUT : POLLIN, deadline)) socket.sever();
    wanted = resume(&value, handle, direction);
  }
  return value;
}

void read_reply(MYSQL* handle, Socket& socket, base::Instant deadline, bool /*may_be_buffered*/) {
  await<my_bool>(handle, socket, deadline, mysql_read_query_result_start, mysql_read_query_result_cont);
}

MYSQL_RES* read_rows(MYSQL* handle, Socket& socket, base::Instant deadline) {
  return await<MYSQL_RES*>(handle, socket, deadline, mysql_store_result_start, mysql_store_result_cont);
}

#else

int descriptor_of(MYSQL* handle) { return handle->net.fd; }
bool may_reconnect(MYSQL* handle) { return handle->reconnect; }

void prepare_for_bounded_waits(MYSQL* /*handle*/) {}

void read_reply(MYSQL* handle, Socket& socket, base::Instant deadline, bool may_be_buffered) {
  read_reply_blocking(handle, socket, deadline, may_be_buffered);
}

MYSQL_RES* read_rows(MYSQL* handle, Socket& /*socket*/, base::Instant /*deadline*/) {
  return mysql_store_result(handle);
}

#endif

}  // namespace

std::optional<Code> conflict_code(unsigned error) {
  switch (error) {
    case ER_LOCK_DEADLOCK:
    case ER_XA_RBDEADLOCK: return Code::rb_deadlock;
    case ER_LOCK_WAIT_TIMEOUT:
    case ER_XA_RBTIMEOUT: return Code::rb_timeout;
    case ER_CHECKREAD: return Code::rb_transient;  // under MariaDB's innodb_snapshot_isolation
    default: return std::nullopt;
  }
}

Connection::Connection(const std::string& url, const xa::Limits& limits)
    : url_(url), hosts_(url), limits_(limits) {
  initialise(handle());
}

Connection::~Connection() {
  stop_borrowing();
  own_command_ = true;
  mysql_close(handle());
}

// The number alone would not do, since a server that has restarted can give out the same one.
bool Connection::was_replaced() {
  return open_ && (mysql_thread_id(handle()) != thread_id_ || is_hooked() != had_hook_);
}

bool Connection::is_busy() const {
  const MYSQL& mysql = is_borrowed() ? *borrowed_ : handle_.mysql;
  return mysql.status != MYSQL_STATUS_READY || (mysql.server_status & more_results) != 0 ||
         handle_.query_unanswered || handle_.is_in_call;
}

void Connection::open() {
  const ConnectionId previous = id_;
  try {
    hosts_.are_several() ? hosts_.dial_primary(*this) : dial(0);
  } catch (const Failure&) {
    close();
    id_ = previous;  // for the next try to end
    throw;
  }
  take_token();
  if (limits_.serves_log) {
    query("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ");
    query((is_mariadb() ? "SET idle_transaction_timeout = " : "SET wait_timeout = ") +
          std::to_string(limits_.silence().count()));
  }
  if (previous.number != 0) evict(previous);
  run_on_connect();
}

bool Connection::may_be_demoted() const {
  return hosts_.are_several() && !is_borrowed() && (was_refused_ || hosts_.has_moved_from(host_));
}

// The server would refuse by itself, but not a user who may write in spite of read_only.
void Connection::leave_if_demoted() {
  if (!hosts_.are_several()) return;
  bool is_demoted = !is_borrowed() && hosts_.has_moved_from(host_);
  try {
    is_demoted = is_demoted || is_read_only(*this);
  } catch (const Failure& failure) {
    lose(failure.what());  // from xa_commit, XAER_RMERR would mean "rolled back"
  }
  if (is_demoted) lose("the server is no longer the primary");
}

// flextx's own statements outside a branch rely on autocommit.
void Connection::run_on_connect() {
  for (const std::string& statement : limits_.on_connect) {
    if (const Response response = exchange(statement); response.failed())
      throw on_connect_failure(response.message);
    if (is_busy()) throw on_connect_failure("it returned more than one result");
    if ((handle()->server_status & (SERVER_STATUS_IN_TRANS | SERVER_STATUS_AUTOCOMMIT)) !=
        SERVER_STATUS_AUTOCOMMIT)
      throw on_connect_failure("it left a transaction open, or turned autocommit off");
  }
}

void Connection::borrow(MYSQL* connection) {
  borrowed_ = connection;
  could_reconnect_ = may_reconnect(connection);
  if (descriptor_of(connection) < 0) throw Failure(Code::invalid, closed_connection);
  if (is_busy() || (connection->server_status & SERVER_STATUS_IN_TRANS) != 0)
    throw Failure(Code::invalid, "a transaction or a result is open on the connection; finish it first");
  forbid_reconnect();
  attach();
  ask_in_step("1");
  identify(ask_about_self());
  take_token();
}

void Connection::give_back() noexcept {
  if (!is_borrowed()) return;
  try {
    if (open_ && !guarded_ && unread_ == 0 && !is_busy() && !was_replaced()) {
      query("DO RELEASE_LOCK(" + token_lock(id_.token) + ")");
      socket_.detach();
      id_ = {};
    }
  } catch (const std::exception&) {  // Ignored: the connection is cut instead.
  }
  close();
  stop_borrowing();
}

void Connection::stop_borrowing() {
  const bool on = true;
  if (is_borrowed() && could_reconnect_ && !may_reconnect(borrowed_))
    mysql_options(borrowed_, MYSQL_OPT_RECONNECT, &on);
  borrowed_ = nullptr;
}

// Two servers that have been left at their defaults have the same checksum.
std::string Connection::identity() {
  const Response place = query("SELECT @@hostname, @@port, DATABASE() LIMIT 1");
  return (database().empty() ? "the server " : "the database '" + place.value(2) + "' on ") + place.value(0) +
         ":" + place.value(1) + " (" + std::to_string(id_.server) + ", started at " +
         std::to_string(id_.server_start) + ")";
}

void Connection::note_statement(std::string_view sql) {
  has_state_ =
      has_state_ || (limits_.reset == xa::Reset::after_change && !sql.empty() && may_leave_state(sql));
}

std::string Connection::lock_limits() const {
  const auto seconds = std::to_string(std::chrono::ceil<std::chrono::seconds>(limits_.lock_wait).count());
  return "innodb_lock_wait_timeout = " + seconds + ", lock_wait_timeout = " + seconds;
}

// Turning autocommit on here would commit a local transaction.
void Connection::restore_settings(bool is_handed_out) {
  if (is_borrowed()) return;
  // Without the client hook, a reset shows in that it has freed the session's locks.
  if (is_handed_out && !is_hooked())
    lost_settings_ = ask_in_step("IS_FREE_LOCK(" + token_lock(id_.token) + ")") != "0";
  if (!lost_settings_) return;
  query("SET " + lock_limits());
  if (id_.token != 0) take_lock(id_.token);
  lost_settings_ = false;
}

// After a query whose reply the application has left unread, each reply would pass for that to the next
// command, and a failed prepare for a vote to commit.
std::string Connection::ask_in_step(const std::string& expression) {
  const std::string mark = "flextx " + std::to_string(++marks_);
  const Response response = exchange("SELECT '" + mark + "', " + expression + " LIMIT 1");
  if (response.value() != mark) lose("a reply was left unread on the connection");
  return response.value(1);
}

// A proxy could lend the session to another client, lock and all.
void Connection::take_token() {
  if (is_proxied()) return;
  std::random_device random;
  const std::uint64_t token = std::uniform_int_distribution<std::uint64_t>(1)(random);
  if (take_lock(token)) id_.token = token;
}

bool Connection::take_lock(std::uint64_t token) {
  return exchange("SELECT GET_LOCK(" + token_lock(token) + ", 0) LIMIT 1").value() == "1";
}

void Connection::dial(std::size_t host) {
  close();
  stop_borrowing();
  ERR_clear_error();
  host_ = host;
  address().connect(handle(), hosts_.share_of(limits_));
  prepare_for_bounded_waits(handle());
  handle_.install_hook();
  attach();

  // The server's init_connect may have chosen another character set.
  const std::string charset = mysql_character_set_name(handle());
  query("SET autocommit = 1, character_set_results = '" + charset + "', " + lock_limits());
  const Response self = ask_about_self();
  // On MariaDB, only this gives parameters the collation that literals have, so that the two can be compared.
  query("SET NAMES '" + charset + (self.value(4) == charset ? "' COLLATE '" + self.value(5) : "") + "'");
  identify(self);
}

void Connection::attach() {
  uses_tls_ = mysql_get_ssl_cipher(handle()) != nullptr;
  socket_.attach(descriptor_of(handle()));
  thread_id_ = mysql_thread_id(handle());
  had_hook_ = is_hooked();
  is_plain_ = had_hook_ && !uses_tls_ && handle()->net.compress == 0;
  open_ = true;
}

// Each LIMIT overrides sql_select_limit.
Response Connection::ask_about_self() {
  return query(
      "SELECT CONNECTION_ID(), VERSION(), @@max_allowed_packet, @@log_bin, @@character_set_connection, "
      "@@collation_connection LIMIT 1");
}

void Connection::identify(const Response& self) {
  version_ = self.value(1);
  packet_limit_ = require_number<std::size_t>(self.value(2));
  has_binary_log_ = require_boolean(self.value(3));
  // Both terms are taken from the statement's starting time, so their difference is exact.
  const Response start = exchange("SELECT UNIX_TIMESTAMP() - VARIABLE_VALUE FROM " + status_schema() +
                                  ".global_status WHERE VARIABLE_NAME = 'Uptime' LIMIT 1");
  const Response server = query(is_mariadb() ? "SELECT CRC32(CONCAT(@@GLOBAL.server_id, @@datadir)) LIMIT 1"
                                             : "SELECT CRC32(@@server_uuid) LIMIT 1");
  id_ = {parse_number<std::uint64_t>(start.value()), require_number<std::uint64_t>(self.value()),
         require_number<std::uint64_t>(server.value())};
}

void Connection::close() noexcept {
  // mysql_close would read an unfinished result to its end, however long that takes.
  if (open_ && (is_busy() || unread_ > 0)) socket_.sever();
  open_ = guarded_ = lost_settings_ = used_outside_ = is_autocommit_off_ = awaits_set_ = was_refused_ = false;
  pipeline_.forget_connection();
  own_command_ = true;
  mysql_close(&handle_.mysql);
  own_command_ = has_state_ = false;
  socket_.sever();
  socket_.detach();
  unread_ = 0;
  next_may_be_buffered_ = false;
  read_early_.clear();
  handle_.query_unanswered = handle_.is_in_call = false;
  mysql_init(&handle_.mysql);
}

std::function<void()> Connection::interrupt() {
  socket_.sever();
  // The session is where it was, even if the primary has moved. A borrowed one may be on any of the hosts.
  return [url = url_, limits = limits_, id = id_, own = is_borrowed() ? std::nullopt : std::optional(host_)] {
    Connection other(url, limits);
    const std::size_t last = own.value_or(other.hosts_.size() - 1);
    for (std::size_t host = own.value_or(0); host < last; ++host) {
      if (succeeds([&] { other.dial(host); }) && other.evict(id)) return;
    }
    other.dial(last);
    other.evict(id);
  };
}

std::vector<ConnectionId> Connection::absent_among(const std::vector<ConnectionId>& others) {
  if (others.empty()) return others;
  std::string probes;
  for (const ConnectionId& other : others)
    probes += (probes.empty() ? "IS_FREE_LOCK(" : ", IS_FREE_LOCK(") + token_lock(other.token) + ")";
  const std::string are_free = query("SELECT CONCAT(" + probes + ") LIMIT 1").value();
  std::vector<ConnectionId> absent;
  for (std::size_t i = 0; i < others.size(); ++i) {
    if (others[i].token == 0 || are_free.size() != others.size() || are_free[i] != '0')
      absent.push_back(others[i]);
  }
  return absent;
}

// A number may have gone to another client since, by way of a restart or a proxy. The holder of the token's
// lock cannot be anyone else, and one statement finds and ends it.
bool Connection::evict(const ConnectionId& other) {
  return other.token != 0 && other.token != id_.token &&
         !exchange("KILL CONNECTION IS_USED_LOCK(" + token_lock(other.token) + ")").failed();
}

void Connection::require_fits(std::size_t bytes) const {
  if (bytes >= packet_limit_) throw Failure(Code::invalid, too_long(bytes));
}

std::string Connection::too_long(std::size_t bytes) const {
  return "the statement takes " + std::to_string(bytes) +
         " bytes with its values, and the server's max_allowed_packet is " + std::to_string(packet_limit_) +
         "; raise that, or send less at a time";
}

void Connection::clear_tls_errors() const {
  if (uses_tls_) ERR_clear_error();
}

void Connection::watch() {
  seen_ = {};
  take_deferred_insert();
  guarded_ = true;
  used_outside_ = is_vouched_for_ = false;
  forbid_reconnect();
}

void Connection::forbid_reconnect() {
  const bool off = false;
  // Oracle's library prints a warning whenever the option is set.
  if (may_reconnect(handle())) mysql_options(handle(), MYSQL_OPT_RECONNECT, &off);
}

const Connection::Observations& Connection::observations() {
  note_error();
  note_unhooked_use();
  return seen_;
}

void Connection::note_unhooked_use() {
  seen_.used |= !is_hooked() && handle()->net.pkt_nr != no_command_since;
}

// The next command is too late to look: a prepared statement clears the error before it sends anything.
void Connection::after_read() {
  note_error();
  if (!own_command_) note_changes();
}

void Connection::note_error() {
  was_refused_ |= mysql_errno(handle()) == ER_OPTION_PREVENTS_STATEMENT;
  if (conflict_code(mysql_errno(handle())) && !seen_.lock_failure) seen_.lock_failure = describe_last_reply();
}

void Connection::note_changes() {
  const bool has_failed = mysql_errno(handle()) != 0;
  const unsigned status = handle()->server_status;
  if (std::exchange(awaits_set_, false) && !has_failed && (status & more_results) == 0) {
    // The library has nothing more to read, so its buffers are free. Nothing may be thrown here.
    own_command_ = true;
    if (mysql_real_query(handle(), keep_unique_checks_sql.data(), keep_unique_checks_sql.size()) != 0)
      socket_.sever();
    own_command_ = false;
    handle()->server_status &= ~unsigned{SERVER_SESSION_STATE_CHANGED};
    // A report that was still due has gone with the SET's own.
    if (unique_checks_ == Setting::unreported) unique_checks_ = Setting::changed;
    return;
  }
  if (!has_failed && (status & SERVER_SESSION_STATE_CHANGED) == 0) return;
  if (has_failed || mysql_field_count(handle()) != 0) {
    unique_checks_ = std::max(unique_checks_, Setting::unreported);
  } else if (std::ranges::any_of(reported_variables(handle()), may_be_unique_checks)) {
    unique_checks_ = Setting::changed;
  }
}

void Connection::keep_unique_checks() {
  if (is_borrowed()) return;
  query(std::string(keep_unique_checks_sql));
  unique_checks_ = Setting::kept;
}

void Connection::fetch_changes() {
  query("SET time_zone = @@time_zone");
  const std::vector<std::string_view> names = reported_variables(handle());
  const bool is_kept = !names.empty() && std::ranges::none_of(names, may_be_unique_checks);
  unique_checks_ = is_kept ? Setting::kept : Setting::changed;
}

void Connection::overrule_unique_checks(const std::function<void()>& run) {
  if (unique_checks_ == Setting::unreported) fetch_changes();
  const Setting before = unique_checks_;
  run();
  keep_unique_checks();
  unique_checks_ = before;
}

void Connection::turn_autocommit_off() {
  const bool autocommits = (handle()->server_status & SERVER_STATUS_AUTOCOMMIT) != 0;
  if (is_autocommit_off_ || used_outside_ || !autocommits || !is_plain_) return;
  is_autocommit_off_ = !exchange("SET autocommit = 0").failed();
}

void Connection::restore_autocommit() {
  if (!std::exchange(is_autocommit_off_, false)) return;
  if (const Response response = exchange("SET autocommit = 1"); response.failed()) lose(response.message);
}

bool Connection::can_defer_start() const {
  return is_autocommit_off_ && is_hooked() && socket_.is_surely_alive();
}

bool Connection::before_command(Command command) {
  clear_tls_errors();
  // An adapter's command on a new connection would be no better than the application's.
  if (guarded_ || own_command_) forbid_reconnect();
  if (own_command_) return true;
  seen_.used = true;
  if (command.size >= packet_limit_) {
    refuse(command.size);
    return false;
  }
  has_state_ |= command.changes_session;
  note_statement(command.sql.empty() ? command.prepared_sql : command.sql);
  lost_settings_ |= command.resets_session;
  if (command.resets_session) unique_checks_ = Setting::changed;
  if (guarded_ && command.resets_session) {
    seen_.tried_reset = true;
    socket_.sever();
  }
  // The application's command must not get the reply to one of ours.
  pipeline_.read_replies();
  for (; unread_ > 0; --unread_) {
    own_command_ = true;
    mysql_read_query_result(handle());
    own_command_ = false;
    read_early_.push_back(describe_last_reply());
  }
  used_outside_ |= !guarded_;
  if (!guarded_ && std::exchange(is_autocommit_off_, false)) {
    forbid_reconnect();
    pipeline_.send(std::array{std::string("SET autocommit = 1")}, "", false);
  }
  awaits_own_statement_ = is_vouched_for_;
  if (guarded_ && pipeline_.has_deferred())
    pipeline_.send_deferred(is_plain_work(command.sql) || std::exchange(is_vouched_for_, false));
  const bool is_set = sets_unique_checks(command.sql) && is_mariadb();
  awaits_set_ = is_set && guarded_ && !handle_.query_unanswered;
  if (is_set && !awaits_set_) unique_checks_ = Setting::changed;
  return true;
}

// The server would hang up in the middle of the command, often before its error could be read.
void Connection::refuse(std::size_t bytes) {
  NET& net = handle()->net;
  seen_.refusal = too_long(bytes);
  net.last_errno = ER_NET_PACKET_TOO_LARGE;
  std::snprintf(net.sqlstate, sizeof net.sqlstate, "08S01");
  std::snprintf(net.last_error, sizeof net.last_error, "%s", seen_.refusal->c_str());
}

// The application's own call may be one that must not block.
void Connection::before_read() {
  clear_tls_errors();
  if (const std::size_t earlier = pipeline_.unanswered_commands(); earlier > 0 && awaits_own_statement_)
    wire::await_answer_after(socket_, earlier);
  pipeline_.read_replies();
}

// The library sends each command by itself, which wakes the server twice.
bool Connection::transmit(std::string_view sql, bool with_next) {
  if (with_next && is_plain_) return wire::send_query(socket_, sql, true);
  note_unhooked_use();
  clear_tls_errors();
  int failed = 0;
  const bool is_in_time = socket_.send_within(limits_.server_wait, sql.size(), [&] {
    own_command_ = true;
    failed = mysql_send_query(handle(), sql.data(), sql.size());
    own_command_ = false;
  });
  if (!is_in_time) lose(no_answer(limits_));
  return failed == 0;
}

void Connection::lose(const std::string& reason) {
  close();
  throw Failure(Code::rm_failed, reason);
}

void Connection::send(std::string_view sql, bool with_next) {
  if (!open_ || was_replaced()) lose("the connection to the server was lost");
  pipeline_.read_replies();
  if (!transmit(sql, with_next))
    lose(mysql_errno(handle()) != 0 ? mysql_error(handle()) : "the connection to the server was lost");
  ++unread_;
}

Response Connection::describe_last_reply() {
  return {mysql_errno(handle()),
          mysql_error(handle()),
          mysql_warning_count(handle()),
          static_cast<std::int64_t>(mysql_affected_rows(handle())),
          {},
          mysql_sqlstate(handle())};
}

// The library checks each packet's number against the last command sent, and keeps an earlier reply's error
// and text.
void Connection::expect_reply() {
  handle()->net.last_errno = 0;
  handle()->net.pkt_nr = handle()->net.compress_pkt_nr = 1;
  handle()->info = nullptr;
  clear_tls_errors();
}

Response Connection::read(base::Instant deadline) {
  expect_reply();
  own_command_ = true;
  // The non-blocking calls would take an option that a borrowed handle could not be rid of.
  (is_borrowed() ? read_reply_blocking : read_reply)(handle(), socket_, deadline,
                                                     std::exchange(next_may_be_buffered_, unread_ > 0));
  own_command_ = false;
  socket_.note_reply();
  // Some replies leave the status as it was, and this would pass for a change by the application.
  handle()->server_status &= ~unsigned{SERVER_SESSION_STATE_CHANGED};
  // The application would find it on at its next command, so it must not be told otherwise.
  if (is_autocommit_off_) handle()->server_status |= SERVER_STATUS_AUTOCOMMIT;
  if (mysql_errno(handle()) != 0 || mysql_field_count(handle()) == 0) return describe_last_reply();

  const std::unique_ptr<MYSQL_RES, decltype(&mysql_free_result)> result(
      is_borrowed() ? mysql_store_result(handle()) : read_rows(handle(), socket_, deadline),
      mysql_free_result);
  Response response = describe_last_reply();
  for (unsigned i = 0; result && i < mysql_num_fields(result.get()); ++i)
    response.columns.emplace_back(mysql_fetch_field_direct(result.get(), i)->name);
  while (const MYSQL_ROW row = result ? mysql_fetch_row(result.get()) : nullptr) {
    const unsigned long* const lengths = mysql_fetch_lengths(result.get());
    auto& values = response.rows.emplace_back();
    for (unsigned i = 0; i < mysql_num_fields(result.get()); ++i)
      values.emplace_back(row[i] != nullptr ? row[i] : "", lengths[i]);
  }
  return response;
}

Response Connection::receive() {
  const base::Instant deadline = base::deadline_in(limits_.server_wait);
  Response response;
  if (!read_early_.empty()) {
    response = std::move(read_early_.front());
    read_early_.pop_front();
  } else if (unread_ > 0) {
    if (unread_ >= 2 && is_plain_ && !next_may_be_buffered_) wire::await_answer_after(socket_, unread_ - 1);
    --unread_;
    response = read(deadline);
    // A library that has not counted the reply's packets keeps its count elsewhere.
    if (!is_hooked() && handle()->net.pkt_nr > 1) handle()->net.pkt_nr = no_command_since;
  } else {
    lose("the connection to the server was lost");
  }
  if (!response.failed() || !is_loss(response.error, is_mariadb())) return response;
  lose(base::has_passed(deadline) ? no_answer(limits_) : response.message);
}

Response Connection::exchange(const std::string& sql) {
  send(sql);
  return receive();
}

Response Connection::work(const std::string& sql) {
  if (sql.size() + 1 >= packet_limit_) throw Failure(Code::rm_error, too_long(sql.size() + 1));
  seen_.used = true;
  used_outside_ |= !guarded_;
  if (!guarded_) restore_autocommit();
  if (!guarded_ && limits_.serves_log) leave_if_demoted();
  const std::vector<std::string> start = guarded_ ? pipeline_.take_start() : std::vector<std::string>();
  for (const std::string& command : start) send(command, true);
  send(sql);
  // Were the branch not to start, the statement would be in a local transaction, which ends here.
  for (std::size_t left = start.size(); left > 0; --left) {
    if (const Response started = receive(); started.failed()) lose(started.message);
  }
  Response response = receive();
  if (response.error == ER_OPTION_PREVENTS_STATEMENT && !guarded_) leave_if_demoted();
  if (response.failed()) throw Failure(Code::rm_error, response.message, response.cause());
  return response;
}

void Connection::send_work(std::span<const std::string> commands, std::size_t reply_bytes, bool with_next) {
  if (!open_ || was_replaced()) lose("the connection to the server was lost");
  seen_.used = true;
  pipeline_.read_replies();
  const std::vector<std::string> start = pipeline_.take_start();
  unanswered_start_ = start.size();
  // More replies than fit TCP's first window would wait for an acknowledgement, which comes with the first
  // read.
  constexpr std::size_t most_awaited_together = 7;
  work_bytes_ = commands.size() + start.size() > most_awaited_together
                    ? 0
                    : reply_bytes + (start.size() * wire::shortest_reply);
  bool is_sent = false;
  if (is_plain_) {
    std::string packets;
    for (const std::string& command : start) packets += wire::to_packet(wire::query_command(command));
    for (const std::string& command : commands) packets += wire::to_packet(command);
    is_sent = socket_.send_all(packets, with_next, base::deadline_in(limits_.server_wait));
  } else {
    clear_tls_errors();
    is_sent = std::ranges::all_of(commands, [this](const std::string& one) { return handle_.send(one); });
  }
  if (!is_sent) lose("the connection to the server was lost");
}

void Connection::receive_work() {
  if (!open_) lose("the connection to the server was lost");
  // The server sends each reply by itself, and one wake-up is enough for them all.
  if (const std::size_t bytes = std::exchange(work_bytes_, 0); bytes > 0 && is_plain_) {
    const std::size_t later_bytes = unread_ > 0 ? ((unread_ - 1) * wire::shortest_reply) + 1 : 0;
    socket_.wait_for_bytes(static_cast<int>(bytes + later_bytes), base::deadline_in(base::Duration(5)));
  }
  for (std::size_t left = std::exchange(unanswered_start_, 0); left > 0; --left) {
    // The statements are then in a local transaction, which ends here.
    if (read_work(); mysql_errno(handle()) != 0) lose(mysql_error(handle()));
    handle()->server_status &= ~unsigned{SERVER_SESSION_STATE_CHANGED};
  }
  read_work();
  next_may_be_buffered_ = unread_ > 0;
}

// The client hook sees the reply as it would see one to the application.
void Connection::read_work() {
  expect_reply();
  const bool has_failed = mysql_read_query_result(handle()) != 0;
  if (has_failed && is_loss(mysql_errno(handle()), is_mariadb())) lose(mysql_error(handle()));
  if (!has_failed && mysql_field_count(handle()) != 0)
    lose("a statement that changes rows has returned some");
  socket_.note_reply();
}

Response Connection::query(const std::string& sql) {
  Response response = exchange(sql);
  if (response.failed()) throw Failure(Code::rm_error, response.message, response.cause());
  return response;
}

}  // namespace flextx::rm::mysql
