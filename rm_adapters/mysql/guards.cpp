#include "rm_adapters/mysql/guards.hpp"

#include <utility>

#include "rm_adapters/common/number.hpp"

namespace flextx::rm::mysql {
namespace {

constexpr unsigned long tracks_sessions = 1UL << 23;  // a capability whose name differs between the libraries

// MySQL takes no limit under a second. The rest allows for its clock.
constexpr base::Duration shortest_timeout = std::chrono::milliseconds(900);

constexpr const char* count_timeouts =
    "SELECT sum_error_raised - sum_error_handled FROM "
    "performance_schema.events_errors_summary_by_thread_by_error "
    "WHERE thread_id = PS_CURRENT_THREAD_ID() AND error_number = 1205 LIMIT 1";

}  // namespace

// The mode came with 10.6.
bool BulkInsertGuard::applies() const {
  return connection_.is_mariadb() && !connection_.version().starts_with("10.5.");
}

bool BulkInsertGuard::sees_changes() const {
  return connection_.is_hooked() && (connection_.handle()->server_capabilities & tracks_sessions) != 0;
}

void BulkInsertGuard::after_connect() {
  if (!applies()) return;
  connection_.keep_unique_checks();
  server_has_bulk_inserted();
}

void BulkInsertGuard::before_branch() {
  if (!applies()) return;
  if (!sees_changes()) return after_connect();
  if (connection_.unique_checks() != Connection::Setting::kept) connection_.keep_unique_checks();
}

void BulkInsertGuard::check() {
  if (!applies() || !may_have_changed()) return;
  const bool is_proved = sees_changes();
  if (bulk_inserts_ ? server_has_bulk_inserted() : is_proved) {
    throw xa::Failure(
        xa::Code::rb_other,
        "MariaDB may have been in its bulk-insert mode, in which it can undo a transaction's "
        "work without an error; leave unique_checks on, in stored programs and SET STATEMENT too");
  }
  connection_.keep_unique_checks();
}

// An error or a result set has no room for the server's report of a change, which then comes with the next.
bool BulkInsertGuard::may_have_changed() {
  if (!sees_changes()) return true;
  if (connection_.unique_checks() == Connection::Setting::unreported) connection_.fetch_changes();
  return connection_.unique_checks() == Connection::Setting::changed;
}

bool BulkInsertGuard::server_has_bulk_inserted() {
  const Response count = connection_.query(
      "SELECT VARIABLE_VALUE FROM information_schema.global_status "
      "WHERE VARIABLE_NAME = 'INNODB_BULK_OPERATIONS' LIMIT 1");
  const auto now = count.rows.empty() ? std::nullopt : std::optional(count.value());
  return std::exchange(bulk_inserts_, now) != now;
}

// A privilege or any of several switches may be missing, so the count is trusted once it is seen to move.
bool LockTimeouts::is_exact() {
  if (connection_.is_mariadb()) return false;
  if (!is_exact_) {
    const Connection::Observations seen = connection_.observations();
    const Response before = connection_.exchange(count_timeouts);
    connection_.exchange("SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1205");
    const Response after = connection_.exchange(count_timeouts);
    connection_.revise(seen);
    is_exact_ = !before.failed() && !after.failed() && before.value() != after.value();
  }
  return *is_exact_;
}

std::string LockTimeouts::count() {
  if (is_exact()) return connection_.query(count_timeouts).value();
  const Response undone =
      connection_.query("SELECT VARIABLE_VALUE FROM " + connection_.status_schema() +
                        ".session_status WHERE VARIABLE_NAME = 'Handler_rollback' LIMIT 1");
  if (undone.rows.empty()) throw unexpected_reply("", "the session's Handler_rollback");
  return undone.value();
}

void LockTimeouts::start() {
  count_.clear();
  since_ = std::chrono::steady_clock::now();
  count_ = count();
}

void LockTimeouts::check() {
  if (!since_ || (!connection_.is_mariadb() && !base::has_passed(*since_ + shortest_timeout))) return;
  if (count() == count_) return;
  if (is_exact())
    throw xa::Failure(xa::Code::rb_timeout, "a statement failed: Lock wait timeout exceeded",
                      {"HY000", 1205});
  if (connection_.is_borrowed()) {
    throw xa::Failure(xa::Code::rb_timeout,
                      "a statement failed, and on the application's own connection flextx cannot tell "
                      "whether for a Lock wait timeout; run what may fail in a nested transaction");
  }
  throw xa::Failure(xa::Code::rb_timeout,
                    "a statement failed, and with this client library flextx cannot tell whether for a "
                    "Lock wait timeout; run flextx doctor");
}

xa::Finding LockTimeouts::diagnose() {
  const std::string library = std::string("version ") + mysql_get_client_info();
  if (connection_.is_hooked()) return {Level::ok, "client library", library + ", which shows each reply"};
  const std::string blind = library + " does not show flextx the replies on a native handle";
  const std::string other_library = "use MariaDB Connector/C 3.3 or 3.4";
  if (is_exact()) {
    return {Level::advice, "client library",
            blind + ", so it asks the server about them, and reports a reset in a transaction as a hazard",
            other_library + " to save those round trips"};
  }
  return {
      Level::fault, "client library",
      blind +
          ", so an ignored error can roll a transaction back, and a timeout on a table's lock can be missed",
      connection_.is_mariadb() ? other_library
                               : "GRANT SELECT ON performance_schema.* to the user, or " + other_library};
}

}  // namespace flextx::rm::mysql
