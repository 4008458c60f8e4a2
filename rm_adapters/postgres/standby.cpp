#include "rm_adapters/postgres/standby.hpp"

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/postgres/pooler.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr base::Duration time_settings_are_trusted = std::chrono::seconds(1);

constexpr const char* names_standby = "pg_catalog.current_setting('synchronous_standby_names') <> ''";
constexpr const char* skips_wait = "pg_catalog.current_setting('synchronous_commit') IN ('off', 'local')";
constexpr const char* hides_warnings = "pg_catalog.current_setting('client_min_messages') = 'error'";
constexpr const char* select_start = "SELECT extract(epoch FROM pg_catalog.pg_postmaster_start_time())::text";
constexpr const char* standby_cure =
    "bring the standby back, or clear synchronous_standby_names to go on without one";

// Its row has that column, and whether there is a standby. The settings last until the transaction has
// waited.
std::string select_and_wait(const std::string& first_column) {
  return "SELECT " + first_column + ", " + names_standby + ", CASE WHEN " + skips_wait +
         " THEN pg_catalog.set_config('synchronous_commit', 'on', true) END, CASE WHEN " + hides_warnings +
         " THEN pg_catalog.set_config('client_min_messages', 'warning', true) END";
}

std::string select_session_waits() {
  return "SELECT NOT (" + std::string(skips_wait) + " OR " + hides_warnings + ")";
}

[[noreturn]] void unconfirmed(const std::string& reason, const char* cure = standby_cure) {
  throw xa::Failure(
      xa::Code::rm_failed,
      "the synchronous standby has not confirmed the transaction, so a failover could lose it (" + reason +
          "); " + cure);
}

void require_full_wait(const Response& response) {
  if (response.is_unreplicated) unconfirmed("the wait for it was cancelled");
}

// From a commit, the XAER_RMERR of Connection::query() would mean "rolled back".
Response ask_after_commit(Connection& connection, const std::string& sql) {
  Response response = connection.exchange(sql);
  if (response.failed()) throw xa::Failure(xa::Code::rm_failed, response.message);
  return response;
}

// The standby takes the WAL in order, so a commit that it confirms vouches for everything before it. A commit
// waits only if its transaction has written WAL, and an empty message does that without a table.
void write_and_wait(Connection& connection) {
  Response response;
  try {
    response = connection.exchange(select_and_wait("pg_catalog.pg_logical_emit_message(true, 'flextx', '')"));
  } catch (const xa::Failure& failure) {
    // A process that waits for the standby does not notice that its client has gone, and each try would add
    // one.
    if (auto end_process = connection.interrupt()) succeeds(std::ref(end_process));
    unconfirmed(failure.what());
  }
  if (response.sqlstate == "42501")
    unconfirmed(response.message, "grant the role EXECUTE on pg_logical_emit_message");
  if (response.failed()) unconfirmed(response.message);
  require_full_wait(response);
}

}  // namespace

void Standby::note(bool exists) {
  exists_ = exists;
  known_until_ = asked_at_ + time_settings_are_trusted;
}

void Standby::look() {
  asked_at_ = std::chrono::steady_clock::now();
  const Response row = ask_after_commit(connection_, select_session_waits() + ", " + names_standby);
  session_waits_ = row.value(0) == "t";
  note(row.value(1) != "f");
}

std::string Standby::hint() const {
  return exists_ ? "; if it waits for its synchronous standby, " + std::string(standby_cure) : "";
}

void Standby::before_prepare(std::string& command) {
  static const std::string definition = " AS " + select_and_wait("pg_catalog.txid_current()");
  asked_at_ = std::chrono::steady_clock::now();
  routines_.call(command, definition);
}

void Standby::before_commit(std::string& command) {
  static const std::string definition = " AS " + select_and_wait("pg_catalog.txid_current_if_assigned()");
  asked_at_ = std::chrono::steady_clock::now();
  routines_.call(command, definition);
}

// COMMIT PREPARED has to be sent alone, so it runs under the session's settings, which show only now.
void Standby::after_prepare(std::string& command) {
  if (exists_) command += select_session_waits();
}

void Standby::confirm(const Response& response) {
  require_full_wait(response);
  const PGresult* const last = response.results.back().get();
  session_waits_ = PQntuples(last) == 1 && std::string_view(PQgetvalue(last, 0, 0)) == "t";
  if (response.table() == nullptr) return;  // may_exist() was false
  note(response.value(1) != "f");
  const bool wrote = !response.value(0).empty();
  if (exists_ && wrote && !connection_.notices().are_heard()) await();
}

void Standby::confirm_commit_prepared(const Response& response, bool has_kept_session) {
  require_full_wait(response);
  if (!may_exist()) return;
  const bool looks_again = !session_waits_ || base::has_passed(known_until_);
  if (looks_again) look();
  // Behind a pooler, the settings that were seen may be another session's.
  const bool is_same_session = !connection_.is_pooled() || (has_kept_session && !looks_again);
  const bool has_waited = session_waits_ && connection_.notices().are_heard() && is_same_session;
  if (exists_ && !has_waited) await();
}

// Recovery asks for each of its decisions, and must not sit out an absent standby for each.
void Standby::catch_up() {
  look();
  if (!exists_) return;
  if (!base::has_passed(next_try_)) unconfirmed("it did not answer a moment ago");
  const base::Instant start = std::chrono::steady_clock::now();
  try {
    await();
  } catch (const xa::Failure&) {
    const base::Instant now = std::chrono::steady_clock::now();
    next_try_ = now + (now - start);
    throw;
  }
}

void Standby::await() {
  if (connection_.notices().are_heard() && connection_.status() == PQTRANS_IDLE)
    return write_and_wait(connection_);
  Connection other(most_direct_url(connection_), connection_.limits());
  try {
    other.open();
  } catch (const xa::Failure& failure) {
    unconfirmed(failure.what(), "the role needs a second connection to wait for it");
  }
  if (ask_after_commit(other, select_start).value() != ask_after_commit(connection_, select_start).value())
    unconfirmed("the URL leads to another server now", "recovery will finish it there");
  write_and_wait(other);
}

}  // namespace flextx::rm::postgres
