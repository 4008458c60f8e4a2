#include "rm_adapters/postgres/monitor.hpp"

#include <sys/socket.h>

#include <cctype>
#include <new>
#include <set>

#include "base/process.hpp"

namespace flextx::rm::postgres {
namespace {

// The receiver's argument cannot be trusted. libpq gives an application the receiver that it replaces, but
// not the argument, so it calls or restores that with another. A result also keeps both beyond its
// connection.
struct Receivers {
  std::mutex mutex;
  std::set<const void*> alive;
};

std::atomic<PQnoticeReceiver> default_receiver = nullptr;

std::string_view field_of(const PGresult* notice, int code) {
  const char* const text = PQresultErrorField(notice, code);
  return text != nullptr ? text : "";
}

Notice::Level level_of(const PGresult* notice) {
  const std::string_view severity = field_of(notice, PG_DIAG_SEVERITY_NONLOCALIZED);
  return severity == "WARNING" || severity == "ERROR" || severity == "FATAL" || severity == "PANIC"
             ? Notice::Level::warning
             : Notice::Level::info;
}

}  // namespace

// libpq cannot take an event procedure off a connection, so it stays there, and does nothing without a
// monitor.
int Monitor::on_event(PGEventId id, void* info, void* /*unused*/) {
  if (id != PGEVT_CONNRESET && id != PGEVT_CONNDESTROY && id != PGEVT_RESULTCREATE) return 1;
  // Each of these events begins with the connection.
  auto* const monitor = static_cast<Monitor*>(PQinstanceData(*static_cast<PGconn**>(info), on_event));
  if (monitor == nullptr) return 1;
  if (id == PGEVT_CONNRESET) monitor->on_reset();
  if (id == PGEVT_CONNDESTROY) monitor->connection_ = nullptr;
  if (id == PGEVT_RESULTCREATE) monitor->on_result(static_cast<PGEventResultCreate*>(info)->result);
  return 1;
}

bool Monitor::attach(PGconn* connection) {
  if (PQinstanceData(connection, on_event) != nullptr) return false;
  PQregisterEventProc(connection, on_event, "flextx", nullptr);
  if (PQsetInstanceData(connection, on_event, this) == 0) throw std::bad_alloc();
  connection_ = connection;
  return true;
}

void Monitor::detach() { PQsetInstanceData(std::exchange(connection_, nullptr), on_event, nullptr); }

void Monitor::start(Fallback fallback) {
  seen_ = {};
  fallback_ = fallback;
  watching_ = true;
}

void Monitor::stop() {
  if (std::exchange(watching_, false) && !seen_.reset && seen_.error.empty()) check_sentinel();
}

bool Monitor::take_reset() { return std::exchange(reset_, false); }

bool Monitor::take_lost_settings() { return std::exchange(lost_settings_, false); }

bool Monitor::take_lost_statements() { return std::exchange(lost_statements_, false); }

void Monitor::on_reset() {
  reset_ = true;
  if (!watching_) return;
  // On the new connection the rest of the branch would autocommit.
  shutdown(PQsocket(connection_), SHUT_RDWR);
  seen_.reset = true;
}

void Monitor::on_result(PGresult* result) noexcept {
  const std::string_view tag = PQcmdStatus(result);
  lost_settings_ |= tag == "RESET" || tag == "DISCARD ALL";
  lost_statements_ |= tag == "DEALLOCATE ALL" || tag == "DISCARD ALL";
  if (!watching_ || seen_.reset) return;
  const ExecStatusType status = PQresultStatus(result);
  // A pipeline's own results stand for no statement that ran.
  if (status == PGRES_PIPELINE_SYNC || status == PGRES_PIPELINE_ABORTED) return;
  status == PGRES_FATAL_ERROR ? on_error(result) : on_tag(tag);
  // The tag of ROLLBACK TO is the same, and the next statement would be too late to tell them apart.
  const bool may_have_ended = seen_.restarted || (tag == "ROLLBACK" && !is_own_);
  const bool has_lost_guard = fallback_ != Fallback::none && tag == "CLOSE CURSOR ALL";
  if (has_lost_guard || (fallback_ == Fallback::sever && may_have_ended))
    shutdown(PQsocket(connection_), SHUT_RDWR);
}

void Monitor::on_error(const PGresult* result) {
  // A failed transaction has given up its settings, and yet is still there.
  if (seen_.error.empty()) check_sentinel();
  const char* const sqlstate = PQresultErrorField(result, PG_DIAG_SQLSTATE);
  // A procedure can commit before it fails, and libpq's own errors say nothing of what the server did.
  const bool may_have_run = PQresultErrorField(result, PG_DIAG_CONTEXT) != nullptr || sqlstate == nullptr;
  seen_.ran_on |= seen_.disturbed && may_have_run;
  seen_.disturbed = true;
  seen_.restarted |= field_of(result, PG_DIAG_MESSAGE_PRIMARY).find(commit_refusal) != std::string_view::npos;
  if (!seen_.error.empty()) return;
  seen_.error = message_of(result);
  seen_.sqlstate = sqlstate != nullptr ? sqlstate : "";
}

void Monitor::check_sentinel() {
  const char* const now = PQparameterStatus(connection_, "default_transaction_read_only");
  seen_.restarted |=
      seen_.has_sentinel && seen_.disturbed && now != nullptr && std::string_view(now) != sentinel(fallback_);
}

void Monitor::on_tag(std::string_view tag) {
  if (tag == "COMMIT" || tag == "PREPARE TRANSACTION") {
    seen_.committed = seen_.restarted = true;
  } else if (tag == "ROLLBACK") {
    seen_.saw_rollback = seen_.disturbed = true;
    seen_.restarted |= !seen_.saw_savepoint;
    seen_.error.clear();
  } else if (tag == "BEGIN" || tag == "START TRANSACTION") {
    seen_.restarted |= seen_.disturbed;
  } else {
    const bool changes_rows =
        tag.starts_with("INSERT") || tag.starts_with("UPDATE") || tag.starts_with("DELETE");
    seen_.wrote |= changes_rows && !tag.ends_with(" 0");
    seen_.saw_savepoint |= tag == "SAVEPOINT";
    seen_.ran_on |= seen_.disturbed;
    seen_.set_on |= seen_.disturbed && (tag == "SET" || tag == "RESET" || tag == "DISCARD ALL");
    check_sentinel();
  }
}

std::string one_line(std::string_view text) {
  std::string line;
  for (const char c : text) {
    const bool space = std::isspace(static_cast<unsigned char>(c)) != 0;
    if (!space || (!line.empty() && line.back() != ' ')) line += space ? ' ' : c;
  }
  if (line.ends_with(' ')) line.pop_back();
  return line;
}

std::string message_of(const PGresult* result) {
  const char* const primary = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
  if (primary == nullptr) return one_line(PQresultErrorMessage(result));
  const char* const hint = PQresultErrorField(result, PG_DIAG_MESSAGE_HINT);
  return one_line(hint == nullptr ? primary : std::string(primary) + "; " + hint);
}

Notices::Notices() {
  auto& receivers = base::per_process<Receivers>();
  const std::lock_guard lock(receivers.mutex);
  receivers.alive.insert(this);
}

Notices::~Notices() {
  auto& receivers = base::per_process<Receivers>();
  const std::lock_guard lock(receivers.mutex);
  receivers.alive.erase(this);
}

// Given no function, libpq's setters only tell which one is in place.
void Notices::attach(PGconn* connection) {
  connection_ = connection;
  default_processor_ = PQsetNoticeProcessor(connection, nullptr, nullptr);
  default_receiver = PQsetNoticeReceiver(connection, receive, this);
}

void Notices::listen() {
  cancelled_wait_ = false;
  are_heard_ = PQsetNoticeReceiver(connection_, nullptr, nullptr) == receive;
  if (are_heard_) PQsetNoticeReceiver(connection_, receive, this);
}

std::string Notices::read_farewell() {
  // Only PQisBusy() parses what has been read.
  if (PQstatus(connection_) == CONNECTION_OK) PQconsumeInput(connection_);
  PQisBusy(connection_);
  return farewell_;
}

void Notices::receive(void* self, const PGresult* notice) noexcept try {
  auto& receivers = base::per_process<Receivers>();
  std::unique_lock lock(receivers.mutex);
  // One without a code is libpq's remark on the application's use of a result, on any thread.
  const bool is_ours = receivers.alive.contains(self) && !field_of(notice, PG_DIAG_SQLSTATE).empty();
  lock.unlock();
  if (!is_ours || !static_cast<Notices*>(self)->take(notice)) default_receiver.load()(nullptr, notice);
} catch (const std::exception&) {  // Ignored: no exception may pass through libpq.
}

// False if it is for the application's processor.
bool Notices::take(const PGresult* notice) {
  // The warning has no code of its own, and its text is translated.
  cancelled_wait_ |= field_of(notice, PG_DIAG_SOURCE_FUNCTION) == "SyncRepWaitForLSN";
  if (field_of(notice, PG_DIAG_SEVERITY_NONLOCALIZED) == "FATAL") farewell_ = message_of(notice);
  if (PQsetNoticeProcessor(connection_, nullptr, nullptr) != default_processor_) return false;
  if (handler_) handler_({level_of(notice), message_of(notice)});
  return true;
}

}  // namespace flextx::rm::postgres
