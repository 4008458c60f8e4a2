#include "rm_adapters/mysql/replica.hpp"

#include <mysqld_error.h>

#include <algorithm>

#include "rm_adapters/mysql/promotion.hpp"

namespace flextx::rm::mysql {
namespace {

// An administrator can turn semi-synchronous replication on at any time.
constexpr base::Duration replica_look_interval = std::chrono::seconds(1);

// MySQL's newer plugin has "source" in its names for "master". Without a plugin there are no rows.
std::string status_query(const Connection& connection) {
  return "SELECT LOWER(VARIABLE_NAME), VARIABLE_VALUE FROM " + connection.status_schema() +
         ".global_status WHERE VARIABLE_NAME LIKE 'Rpl_semi_sync_master%' "
         "OR VARIABLE_NAME LIKE 'Rpl_semi_sync_source%' LIMIT 100";
}

xa::Failure unconfirmed() {
  return {xa::Code::rm_failed,
          "the server's semi-synchronous replica is not known to have the work; bring the replica back, or "
          "turn semi-synchronous replication off"};
}

}  // namespace

void Replica::forget_connection() {
  before_ = {};
  known_until_ = {};
}

Replica::Status Replica::status() { return status_from(connection_.query(status_query(connection_))); }

Replica::Status Replica::status_from(const Response& variables) {
  if (variables.rows.empty()) return {};
  const std::string prefix = variables.value().starts_with("rpl_semi_sync_source") ? "rpl_semi_sync_source_"
                                                                                   : "rpl_semi_sync_master_";
  const auto value = [&](const char* name) {
    const auto row =
        std::ranges::find(variables.rows, prefix + name, [](const auto& one) { return one.at(0); });
    if (row == variables.rows.end()) throw unexpected_reply("", prefix + name);
    return row->at(1);
  };
  const bool waits = require_boolean(value("status"));
  const bool is_enabled =
      waits || require_boolean(connection_.query("SELECT @@" + prefix + "enabled LIMIT 1").value());
  return {is_enabled, waits, value("clients"), value("yes_tx"), value("no_tx")};
}

bool Replica::is_look_due() const {
  return connection_.has_binary_log() && (before_.waits || base::has_passed(known_until_));
}

void Replica::look() {
  if (!is_look_due()) return;
  const auto has_given_up = [this] { return before_.is_enabled && !before_.waits; };
  const bool was_told = has_given_up();
  before_ = status();
  known_until_ = base::deadline_in(replica_look_interval);
  if (has_given_up() && !was_told) {
    session_.notify(Notice::Level::warning,
                    "the server has stopped waiting for its semi-synchronous replica, so a failover can lose "
                    "its part of a transaction");
  }
}

void Replica::confirm(const Status& after) const {
  if (after.is_enabled && (!after.waits || after.unacknowledged != before_.unacknowledged))
    throw unconfirmed();
  // Turning it off is also a step in making a replica of the primary.
  if (after.is_enabled) return;
  bool is_demoted = true;
  succeeds([&] {
    connection_.leave_if_demoted();
    is_demoted = is_read_only(connection_);  // which a URL with one host cannot leave
  });
  if (is_demoted) throw unconfirmed();
}

void Replica::confirm_prepare() {
  if (!before_.waits) return;
  const Response variables = connection_.exchange(status_query(connection_));
  // MySQL reads no table for a connection that holds a prepared branch. The commit will vouch for both.
  if (variables.error == ER_XAER_RMFAIL) return;
  Status after;
  if (variables.failed() || !succeeds([&] { after = status_from(variables); })) throw unconfirmed();
  confirm(after);
}

void Replica::confirm_commit() {
  if (!before_.waits) return;
  Status after;
  // Any other code would say that the commit has failed.
  if (!succeeds([&] { after = status(); })) throw unconfirmed();
  confirm(after);
}

// The replica acknowledges the binary log in order, so the answer to any later entry will do. ANALYZE TABLE
// makes one, even for a table that does not exist, and takes only the privileges to select and insert.
void Replica::catch_up() {
  if (!connection_.has_binary_log()) return;
  const Status before = status();
  if (!before.is_enabled) return;
  if (!before.waits || before.replicas == "0") throw unconfirmed();
  // It would also commit what the application has begun.
  if ((connection_.handle()->server_status & SERVER_STATUS_IN_TRANS) != 0)
    throw xa::Failure(xa::Code::retry, "a local transaction is open on the connection");
  connection_.query("ANALYZE TABLE flextx_replica_probe");
  const Status after = status();
  const bool is_acknowledged = after.waits && after.unacknowledged == before.unacknowledged &&
                               after.acknowledged != before.acknowledged;
  if (after.is_enabled && !is_acknowledged) throw unconfirmed();
}

}  // namespace flextx::rm::mysql
