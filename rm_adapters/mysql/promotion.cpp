#include "rm_adapters/mysql/promotion.hpp"

#include <mysqld_error.h>

#include <algorithm>
#include <boost/algorithm/hex.hpp>
#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/mysql/checks.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {
namespace {

constexpr const char* unapplied = "has not applied its relay log (let it, and then run STOP REPLICA)";

// A row of SHOW REPLICA STATUS.
class Channel {
 public:
  Channel(const Response& status, const std::vector<std::string>& row) : status_(status), row_(row) {}

  // By MySQL's present name for the column.
  const std::string& operator[](const std::string& name) const {
    const std::string older =
        boost::replace_all_copy(boost::replace_all_copy(name, "Source", "Master"), "Replica", "Slave");
    const auto found = std::ranges::find_if(
        status_.columns, [&](const std::string& column) { return column == name || column == older; });
    if (found == status_.columns.end()) throw unexpected_reply("", "the column " + name);
    return row_.at(static_cast<std::size_t>(found - status_.columns.begin()));
  }

 private:
  const Response& status_;
  const std::vector<std::string>& row_;
};

// GTIDs count only whole transactions. Positions also count the half of one that a dying source has sent.
bool has_backlog(Connection& connection, const Channel& channel) {
  const std::string& received = channel[connection.is_mariadb() ? "Gtid_IO_Pos" : "Retrieved_Gtid_Set"];
  if (received.empty() || (connection.is_mariadb() && channel["Using_Gtid"] == "No")) {
    return channel["Source_Log_File"] != channel["Relay_Source_Log_File"] ||
           require_number<std::uint64_t>(channel["Exec_Source_Log_Pos"]) <
               require_number<std::uint64_t>(channel["Read_Source_Log_Pos"]);
  }
  const std::string literal = "_latin1 X'" + boost::algorithm::hex(received) + "'";
  const std::string is_applied = connection.is_mariadb()
                                     ? "MASTER_GTID_WAIT(" + literal + ", 0) = 0"
                                     : "GTID_SUBSET(" + literal + ", @@GLOBAL.gtid_executed)";
  return !require_boolean(connection.query("SELECT " + is_applied + " LIMIT 1").value());
}

}  // namespace

Replication replication_of(Connection& connection) {
  Response status =
      connection.exchange(connection.is_mariadb() ? "SHOW ALL SLAVES STATUS" : "SHOW REPLICA STATUS");
  if (status.error == ER_PARSE_ERROR) status = connection.exchange("SHOW SLAVE STATUS");
  if (status.error == ER_SPECIFIC_ACCESS_DENIED_ERROR) return {};
  if (status.failed()) throw xa::Failure(xa::Code::rm_error, status.message, status.cause());
  Replication replication{.is_visible = true};
  for (const auto& row : status.rows) {
    const Channel channel(status, row);
    replication.is_running |= channel["Replica_IO_Running"] != "No" || channel["Replica_SQL_Running"] != "No";
    replication.has_source |= channel["Replica_IO_Running"] == "Yes";
    replication.has_backlog |= has_backlog(connection, channel);
  }
  return replication;
}

bool is_read_only(Connection& connection) {
  return !is_off(connection.query("SELECT @@GLOBAL.read_only LIMIT 1").value());
}

std::string why_not_primary(Connection& connection) {
  if (is_read_only(connection)) return "is read-only";
  const Replication replication = replication_of(connection);
  if (!replication.is_visible) {
    return std::string("does not show whether it is a replica (GRANT ") +
           (connection.is_mariadb() ? "REPLICA MONITOR" : "REPLICATION CLIENT") + " ON *.* to the user)";
  }
  if (replication.has_backlog) return unapplied;
  return replication.is_running ? "is still a replica (to promote it, run STOP REPLICA)" : "";
}

void refuse_early_promotion(Connection& connection) {
  if (!connection.has_binary_log()) return;
  const auto is_on = [&](const std::string& name) {
    return connection.exchange("SELECT @@rpl_semi_sync_" + name + "_enabled LIMIT 1").value() == "1";
  };
  const bool may_be_replica = is_on("slave") || (!connection.is_mariadb() && is_on("replica"));
  if (!may_be_replica || is_read_only(connection)) return;
  if (const Replication replication = replication_of(connection);
      replication.has_backlog && !replication.has_source)
    throw xa::Failure(xa::Code::rm_failed, std::string("the server ") + unapplied);
}

}  // namespace flextx::rm::mysql
