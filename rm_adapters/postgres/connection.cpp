#include "rm_adapters/postgres/connection.hpp"

#include <algorithm>
#include <array>
#include <limits>

#include "base/text.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {
namespace {

using xa::Code;
using xa::Failure;

constexpr int first_with_connection_check = 140000;
constexpr std::chrono::seconds longest_silence = std::chrono::hours(2);
constexpr base::Duration longest_lock_wait{std::numeric_limits<std::int32_t>::max()};
std::string no_answer(const xa::Limits& limits) {
  return "PostgreSQL did not answer within " + std::to_string(limits.server_wait.count()) + " ms" +
         (limits.shares_sessions ? ", or its pooler had no session free" : "");
}

// The statement of a routine's definition, with the arguments in place of its parameters.
std::string written_out(std::string_view definition, const std::vector<std::string>& arguments) {
  constexpr std::string_view before_statement = " AS ";
  const std::size_t end_of_types = definition.find(before_statement);
  std::vector<std::string> values;
  for (std::size_t at = 0; const std::string& argument : arguments) {
    const std::size_t start = definition.find_first_not_of(" (,", at);
    at = definition.find_first_of(",)", start);
    values.push_back("CAST(" + argument + " AS " + std::string(definition.substr(start, at - start)) + ")");
  }
  std::string statement;
  char quote = '\0';  // a schema's name may hold any character
  for (std::size_t at = end_of_types + before_statement.size(); at < definition.size(); ++at) {
    const char c = definition[at];
    if (c == '$' && quote == '\0') {
      statement += values.at(static_cast<std::size_t>(definition[++at] - '1'));
      continue;
    }
    statement += c;
    if (c == quote) {
      quote = '\0';
    } else if (quote == '\0' && (c == '"' || c == '\'')) {
      quote = c;
    }
  }
  return statement;
}

}  // namespace

bool Response::has_tag(std::string_view tag) const {
  return std::ranges::any_of(results,
                             [&](const ResultPtr& result) { return PQcmdStatus(result.get()) == tag; });
}

PGresult* Response::table() const {
  const auto found =
      std::ranges::find_if(results, [](const ResultPtr& result) { return PQnfields(result.get()) > 0; });
  return found == results.end() ? nullptr : found->get();
}

std::string Response::value(int column, int row) const {
  return row < rows() ? PQgetvalue(table(), row, column) : "";
}

Connection::Connection(std::string url, const xa::Limits& limits)
    : limits_(limits), handle_(std::move(url), limits, monitor_, notices_) {}

bool Connection::is_open() {
  if (monitor_.take_reset()) open_ = false;
  return open_ && PQstatus(handle()) == CONNECTION_OK && !notices_.heard_farewell();
}

void Connection::require_open() {
  if (!is_open() || socket_.is_closed()) lose_to_server();
}

void Connection::open(const std::function<void()>& check) {
  close();
  dial();
  const std::string previous = backend_;
  identify();
  configure();
  evict(previous);
  if (check) check();
  for (const std::string& statement : limits_.on_connect) {
    const Response response = exchange(statement);
    if (response.failed()) throw on_connect_failure(response.message);
    if (status() != PQTRANS_IDLE) throw on_connect_failure("it left a transaction open");
  }
}

void Connection::borrow(PGconn* connection) {
  handle_.borrow(connection);
  socket_.attach(PQsocket(connection));
  open_ = true;
  if (identify().value(3) == "0") branch_settings_ = {"SET LOCAL lock_timeout = " + lock_wait()};
}

void Connection::give_back() noexcept {
  open_ = false;
  socket_.detach();
  backend_.clear();
  handle_.stop_borrowing();
}

// DISCARD ALL would do the same, but has to be sent alone.
void Connection::reset_session() {
  std::string command =
      "CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; DEALLOCATE ALL; UNLISTEN *; "
      "SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; DISCARD SEQUENCES" +
      session_settings_;
  for (const std::string& statement : limits_.on_connect) command.append("\n; ").append(statement);
  query(command);
  monitor_.take_lost_settings();
}

void Connection::dial() {
  handle_.connect();
  notices_.forget_farewell();
  socket_.attach(PQsocket(handle()));
  open_ = true;
}

// A pooler greets its client with a process id of its own making, and lends the server's process to others
// later. The time of its start tells a process from one that has its id later, or on another server.
Response Connection::identify() {
  Response self = query(
      "SELECT pg_catalog.pg_backend_pid(), (SELECT extract(epoch FROM backend_start) "
      "FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())), "
      "pg_catalog.format('the database %s as %s, on the server that started at %s', "
      "pg_catalog.current_database(), session_user, pg_catalog.to_char("
      "pg_catalog.pg_postmaster_start_time() AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS.US')), "
      "pg_catalog.current_setting('lock_timeout')");
  identity_ = self.value(2);
  is_pooled_ = limits_.shares_sessions || self.value(0) != std::to_string(PQbackendPID(handle()));
  backend_ = is_pooled_ ? ""
                        : "pid = " + literal(self.value(0)) +
                              " AND extract(epoch FROM backend_start)::text = " + literal(self.value(1));
  return self;
}

std::string Connection::lock_wait() const {
  return std::to_string(std::min(limits_.lock_wait, longest_lock_wait).count());
}

// Whatever the administrator, the URL or the application has chosen stays.
void Connection::configure() {
  // The server then notices a client whose host has vanished, which otherwise holds its locks for hours.
  const auto idle =
      std::min(std::chrono::ceil<std::chrono::seconds>(limits_.server_wait), longest_silence).count();
  const std::string lacking =
      " FROM pg_catalog.pg_settings JOIN (VALUES ('lock_timeout', " + lock_wait() +
      "), ('tcp_keepalives_idle', " + std::to_string(idle) + "), ('tcp_keepalives_interval', " +
      std::to_string((idle + 3) / 4) +
      "), ('tcp_keepalives_count', 4)) AS ours (name, wanted) USING (name) WHERE " +
      // What has been set in a shared session is another client's choice.
      (limits_.shares_sessions
           ? "reset_val = '0'"
           : "(source = 'default' OR setting = '0' OR (source <> 'session' AND reset_val = '0'))");
  branch_settings_.clear();
  session_settings_.clear();
  if (!is_pooled_) {
    const Response set =
        query("SELECT name, wanted, pg_catalog.set_config(name, wanted::text, false)" + lacking);
    for (int row = 0; row < set.rows(); ++row)
      session_settings_ += "; SET " + set.value(0, row) + " = " + set.value(1, row);
  } else if (const Response wait = query("SELECT wanted" + lacking + " AND name = 'lock_timeout'");
             wait.rows() > 0) {
    set("lock_timeout = " + wait.value());
  }
  if (limits_.serves_log) {
    set("idle_in_transaction_session_timeout = " + std::to_string(limits_.silence().count() * 1000));
    // At a higher isolation level, the log's statements would cause serialization failures.
    if (is_pooled_) branch_settings_.emplace_back("SET TRANSACTION ISOLATION LEVEL READ COMMITTED");
    if (!is_pooled_) set("default_transaction_isolation = 'read committed'");
  }
  // Without it, a statement whose client has died keeps its locks until it ends. Some platforms refuse it.
  if (PQserverVersion(handle()) >= first_with_connection_check)
    set("client_connection_check_interval = 1000");
}

// Behind a pooler, a session's setting would pass to other clients, and the next branch might not have it.
void Connection::set(const std::string& assignment) {
  if (!is_pooled_) {
    if (!exchange("SET " + assignment).failed()) session_settings_ += "; SET " + assignment;
  } else if (!exchange("SELECT; SET LOCAL " + assignment).failed()) {
    branch_settings_.push_back("SET LOCAL " + assignment);
  }
}

void Connection::restore_settings() {
  if (monitor_.take_lost_settings()) configure();
}

void Connection::evict(const std::string& backend) {
  if (backend.empty()) return;
  exchange("SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity WHERE " + backend +
           " AND pid <> pg_catalog.pg_backend_pid()");
}

void Connection::close() noexcept {
  open_ = holds_session_ = awaits_sync_ = false;
  socket_.sever();
  socket_.detach();
  // Lets libpq see the end of the stream, so that PQstatus tells the application the truth.
  for (int reads = 0; reads < 16 && PQstatus(handle()) == CONNECTION_OK; ++reads) PQconsumeInput(handle());
}

std::function<void()> Connection::interrupt() {
  socket_.sever();
  if (backend_.empty()) return {};
  return [url = url(), limits = limits_, backend = backend_] {
    Connection other(url, limits);
    other.dial();
    other.evict(backend);
  };
}

void Connection::lose(const std::string& reason) {
  close();
  throw Failure(Code::rm_failed, reason);
}

void Connection::lose_to_server() {
  const std::string why = open_ ? notices_.read_farewell() : "";
  lose("the connection to PostgreSQL was lost" + (why.empty() ? "" : ": " + why));
}

void Connection::release_session() noexcept {
  try {
    if (take_held_session()) query("COMMIT");
  } catch (const std::exception&) {
    close();
  }
}

template <class Send>
void Connection::transmit(std::size_t size, Send send) {
  release_session();
  if (!is_open()) lose_to_server();
  notices_.listen();
  bool is_sent = false;
  if (!socket_.send_within(limits_.server_wait, size, [&] { is_sent = send(); })) lose(no_answer(limits_));
  if (!is_sent) lose(one_line(PQerrorMessage(handle())));
}

void Connection::send(const std::string& sql) {
  transmit(sql.size(), [&] { return PQsendQuery(handle(), sql.c_str()) != 0; });
}

void Connection::pipe(std::span<const std::string> commands, int (*end)(PGconn*)) {
  std::size_t size = 0;
  for (const std::string& command : commands) size += command.size();
  const auto queue = [this](const std::string& command) {
    return PQsendQueryParams(handle(), command.c_str(), 0, nullptr, nullptr, nullptr, nullptr, 0) != 0;
  };
  transmit(size, [&] {
    return PQenterPipelineMode(handle()) != 0 && std::ranges::all_of(commands, queue) && end(handle()) != 0 &&
           PQflush(handle()) == 0;
  });
}

void Connection::send_together(std::span<const std::string> commands) {
  pipe(commands, PQpipelineSync);
  awaits_sync_ = true;
}

// The pooler takes the session back only when the server has answered a Sync.
Response Connection::run_all_or_close(std::span<const std::string> commands) {
  pipe(commands, PQsendFlushRequest);
  const base::Instant deadline = base::deadline_in(limits_.server_wait);
  Response response;
  while (response.results.size() < commands.size() && !response.failed()) {
    if (ResultPtr result = next_result(response, deadline)) add_result(response, std::move(result));
    if (PQstatus(handle()) != CONNECTION_OK) lose(one_line(PQerrorMessage(handle())));
  }
  if (response.failed()) {
    close();
    return response;
  }
  if (PQpipelineSync(handle()) == 0) lose(one_line(PQerrorMessage(handle())));
  awaits_sync_ = true;
  const Response synced = receive();
  response.is_unreplicated = synced.is_unreplicated;
  if (synced.failed()) close();
  return response;
}

// Null at the end of a command's results.
ResultPtr Connection::next_result(const Response& so_far, base::Instant deadline) {
  while (PQisBusy(handle()) != 0) {
    if (!socket_.wait(POLLIN, deadline)) lose(no_answer(limits_));
    if (PQconsumeInput(handle()) == 0)
      lose(so_far.failed() ? so_far.message : one_line(PQerrorMessage(handle())));
  }
  return ResultPtr(PQgetResult(handle()));
}

void Connection::add_result(Response& response, ResultPtr result) {
  const ExecStatusType status = PQresultStatus(result.get());
  if (status == PGRES_COPY_IN || status == PGRES_COPY_OUT || status == PGRES_COPY_BOTH)
    lose("a COPY was left unfinished");
  if (status == PGRES_FATAL_ERROR && !response.failed()) {
    const char* const sqlstate = PQresultErrorField(result.get(), PG_DIAG_SQLSTATE);
    response.sqlstate = sqlstate != nullptr ? sqlstate : "";
    response.message = message_of(result.get());
    // libpq made this one up, so it says nothing of what the server did.
    if (!response.failed()) lose(response.message);
  }
  response.results.push_back(std::move(result));
}

Response Connection::receive() {
  const base::Instant deadline = base::deadline_in(limits_.server_wait);
  Response response;
  response.results.reserve(2);
  for (;;) {
    ResultPtr result = next_result(response, deadline);
    if (awaits_sync_ && PQresultStatus(result.get()) == PGRES_PIPELINE_SYNC) {
      awaits_sync_ = false;
      PQexitPipelineMode(handle());
      break;
    }
    if (result) {
      add_result(response, std::move(result));
    } else if (!awaits_sync_ || PQstatus(handle()) != CONNECTION_OK) {
      break;
    }
  }
  if (PQstatus(handle()) != CONNECTION_OK)
    lose(response.failed() ? response.message : one_line(PQerrorMessage(handle())));
  socket_.note_reply();
  response.is_unreplicated = notices_.tell_of_cancelled_wait();
  return response;
}

Response Connection::exchange(const std::string& sql) {
  send(sql);
  return receive();
}

Response Connection::query(const std::string& sql) {
  Response response = exchange(sql);
  if (response.failed()) throw Failure(Code::rm_error, response.message, {response.sqlstate});
  return response;
}

std::string Connection::literal(std::string_view text) const {
  const std::unique_ptr<char, decltype(&PQfreemem)> quoted(
      PQescapeLiteral(handle(), text.data(), text.size()), PQfreemem);
  if (!quoted) throw Failure(Code::rm_error, one_line(PQerrorMessage(handle())));
  return quoted.get();
}

void Pipeline::set_local(const char* setting, const char* value) {
  const std::array values{setting, value};
  send(PQsendQueryParams, "SELECT pg_catalog.set_config($1, $2, true)", 2, nullptr, values.data(), nullptr,
       nullptr, 0);
}

std::vector<ResultPtr> Pipeline::results() {
  std::vector<ResultPtr> all;
  const auto has_stopped = [&] { return !all.empty() && has_failed(all.back()); };
  is_sound_ = is_sound_ && PQpipelineSync(connection_) != 0;
  // A null ends the results of each command.
  for (std::size_t ended = 0; is_sound_ && ended <= size_ && PQstatus(connection_) == CONNECTION_OK;) {
    ResultPtr result(PQgetResult(connection_));
    if (PQresultStatus(result.get()) == PGRES_PIPELINE_SYNC) {
      PQexitPipelineMode(connection_);
      return all;
    }
    ended += result ? 0 : 1;
    if (result && !has_stopped()) all.push_back(std::move(result));
  }
  if (!has_stopped()) all.emplace_back();
  return all;
}

void require_success(PGconn* connection, const ResultPtr& result) {
  if (!result) throw xa::Failure(xa::Code::rm_error, one_line(PQerrorMessage(connection)));
  switch (PQresultStatus(result.get())) {
    case PGRES_COMMAND_OK:
    case PGRES_TUPLES_OK: return;
    case PGRES_EMPTY_QUERY: throw xa::Failure(xa::Code::invalid, "the statement is empty");
    case PGRES_FATAL_ERROR:
      throw statement_failure(PQresultErrorField(result.get(), PG_DIAG_SQLSTATE), message_of(result.get()));
    default: throw xa::Failure(xa::Code::rm_error, "execute cannot stream a COPY; use the native handle");
  }
}

// No name is used twice, since a PREPARE of one that exists would fail the application's transaction.
void Routines::call(std::string& command, std::string_view definition,
                    const std::vector<std::string>& arguments) {
  if (connection_.is_pooled() || connection_.is_borrowed()) {
    // Even a statement that is prepared for one command would stay in the session if that failed.
    command.append(written_out(definition, arguments)).append("; ");
    return;
  }
  if (connection_.monitor().take_lost_statements()) forget();
  auto found = names_.find(definition);
  if (found == names_.end()) {
    found = names_.emplace(definition, "flextx_r" + std::to_string(++serial_)).first;
    unconfirmed_.emplace_back(definition);
    command.append("PREPARE ").append(found->second).append(definition).append("; ");
  }
  command.append("EXECUTE ").append(found->second);
  if (!arguments.empty()) command.append("(").append(base::join(arguments)).append(")");
  command.append("; ");
}

void Routines::note(const Response& response) {
  const auto is_prepare = [](const ResultPtr& result) {
    return std::string_view(PQcmdStatus(result.get())) == "PREPARE";
  };
  if (response.sqlstate == no_such_statement) return forget();
  if (unconfirmed_.empty()) return;
  const auto prepared = static_cast<std::size_t>(std::ranges::count_if(response.results, is_prepare));
  for (std::size_t i = prepared; i < unconfirmed_.size(); ++i) names_.erase(unconfirmed_[i]);
  unconfirmed_.clear();
}

}  // namespace flextx::rm::postgres
