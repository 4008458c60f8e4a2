#include "rm_adapters/mysql/succession.hpp"

#include <boost/algorithm/string/classification.hpp>
#include <boost/algorithm/string/split.hpp>
#include <random>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/promotion.hpp"

namespace flextx::rm::mysql {
namespace {

std::vector<std::string> parts_of(const std::string& text, const char* separators) {
  std::vector<std::string> parts;
  boost::split(parts, text, boost::is_any_of(separators));
  std::erase(parts, "");
  return parts;
}

// Of domain-server-number,domain-server-number.
std::optional<std::uint64_t> last_in_mariadb_list(const std::string& list, const std::string& source) {
  std::optional<std::uint64_t> last;
  for (const std::string& gtid : parts_of(list, ", \n")) {
    if (gtid.starts_with(source + "-"))
      last = std::max(last.value_or(0), require_number<std::uint64_t>(gtid.substr(source.size() + 1)));
  }
  return last;
}

// Of uuid:1-5:7:tag:1-2,uuid:1. What follows a tag is numbered by itself.
std::optional<std::uint64_t> last_in_mysql_set(const std::string& set, const std::string& source) {
  std::optional<std::uint64_t> last;
  for (const std::string& of_one_server : parts_of(set, ", \n")) {
    if (!of_one_server.starts_with(source + ":")) continue;
    for (const std::string& part : parts_of(of_one_server.substr(source.size()), ":-")) {
      if (part.front() < '0' || part.front() > '9') break;
      last = require_number<std::uint64_t>(part);
    }
  }
  return last;
}

xa::Failure other_server(const std::string& rest) {
  return {xa::Code::rm_error, "the branch was prepared on another server, " + rest};
}

}  // namespace

std::uint32_t Succession::read_history() {
  if (!connection_.is_mariadb() || connection_.database().empty()) return 0;
  return parse_number<std::uint32_t>(
      connection_.exchange("SELECT looks FROM " + votes_.name() + " WHERE id = 'history' LIMIT 1").value());
}

void Succession::start() {
  if (!connection_.has_binary_log()) return;
  if (!connection_.is_mariadb()) {
    if (!connection_.is_borrowed()) connection_.exchange("SET session_track_gtids = OWN_GTID");
    return;
  }
  history_ = read_history();
  if (!connection_.is_borrowed()) {
    if (history_ == 0 && !is_read_only(connection_)) name_history();
  } else if ((connection_.handle()->server_status & SERVER_STATUS_AUTOCOMMIT) == 0) {
    connection_.query("COMMIT AND NO CHAIN NO RELEASE");  // of that read alone
  }
}

void Succession::name_history() {
  try {
    votes_.require();
    std::random_device random;
    votes_.ask("INSERT IGNORE INTO " + votes_.name() + " (id, looks) VALUES ('history', " +
               std::to_string(std::uniform_int_distribution<std::int32_t>(1)(random)) + ")");
  } catch (const xa::Failure& failure) {
    if (failure.code() == xa::Code::rm_failed) throw;
  }
  history_ = read_history();
}

// MariaDB tells the session's last GTID, and MySQL the server's. Neither query reads a table, which a
// connection with a prepared branch may not do.
Succession::Gtid Succession::last_own() {
  if (connection_.is_mariadb()) {
    const Response own = connection_.query(
        "SELECT CONCAT(@@SESSION.gtid_domain_id, '-', @@SESSION.server_id), @@last_gtid LIMIT 1");
    return {own.value(0), last_in_mariadb_list(own.value(1), own.value(0)).value_or(0)};
  }
  const Response own =
      connection_.query("SELECT @@server_uuid, @@GLOBAL.gtid_executed, @@GLOBAL.gtid_mode LIMIT 1");
  if (!own.value(2).starts_with("ON")) return {};
  return {own.value(0), last_in_mysql_set(own.value(1), own.value(0)).value_or(0)};
}

// On MySQL any earlier number will do as the start of the range.
void Succession::before_prepare() {
  if (connection_.is_mariadb() || before_.source.empty()) before_ = last_own();
}

// MySQL's reply has the very GTID, unless the session is the application's own or has been reset.
std::optional<std::uint64_t> Succession::reported_number() {
  const char* text = nullptr;
  std::size_t size = 0;
  if (connection_.is_mariadb() ||
      mysql_session_track_get_first(connection_.handle(), SESSION_TRACK_GTIDS, &text, &size) != 0)
    return std::nullopt;
  const std::optional<std::uint64_t> number = last_in_mysql_set({text, size}, before_.source);
  return number > before_.number ? number : std::nullopt;
}

std::optional<Position> Succession::after_prepare() {
  if (before_.source.empty() || (connection_.is_mariadb() && history_ == 0)) return std::nullopt;
  if (const std::optional<std::uint64_t> number = reported_number()) {
    before_.number = *number;
    return Position{before_.source, 0, *number - 1, *number};
  }
  const Gtid now = last_own();
  if (now.source != before_.source || now.number < before_.number) return std::nullopt;
  const bool is_exact = connection_.is_mariadb() && now.number != before_.number;
  const std::uint64_t earlier = std::exchange(before_.number, now.number);
  return Position{now.source, history_, is_exact ? now.number - 1 : earlier, now.number};
}

std::optional<std::uint64_t> Succession::last_applied(const std::string& source) {
  if (!connection_.is_mariadb())
    return last_in_mysql_set(connection_.query("SELECT @@GLOBAL.gtid_executed LIMIT 1").value(), source);
  return last_in_mariadb_list(
      connection_.query("SELECT CONCAT(@@gtid_binlog_state, ',', @@gtid_slave_pos) LIMIT 1").value(), source);
}

// A MySQL replica that applies transactions side by side may have been stopped with later ones applied.
bool Succession::has_no_gap(const Position& position) {
  if (connection_.is_mariadb()) return true;
  const std::string range =
      position.source + ":" + std::to_string(position.after + 1) + "-" + std::to_string(position.last);
  return require_boolean(
      connection_.query("SELECT GTID_SUBSET(" + OwnTable::key(range) + ", @@GLOBAL.gtid_executed) LIMIT 1")
          .value());
}

bool Succession::has_received(const std::optional<Position>& position) {
  if (!position) {
    throw other_server("or under another server_id or datadir; point the resource's URL at that one");
  }
  const auto unrelated = [] {
    return other_server(
        "and this one is not shown to have been its replica; point the resource's URL at that server or at "
        "its successor");
  };
  if (read_history() != position->history) throw unrelated();
  // The GTIDs are read only afterwards, when no more can come.
  if (const std::string reason = why_not_primary(connection_); !reason.empty())
    throw other_server("and this one " + reason);
  const bool was_logged = position->last != position->after;
  if (!was_logged && position->history != 0) return true;
  const std::optional<std::uint64_t> applied = last_applied(position->source);
  if (!applied) throw unrelated();
  if (!was_logged) return true;
  if (*applied >= position->last && has_no_gap(*position)) return true;
  if (*applied <= position->after || position->last == position->after + 1) return false;
  throw other_server(
      "and this one lacks some of that server's transactions, perhaps the branch; look at the data, and run "
      "flextx resolve");
}

Findings Succession::diagnose(bool may_write) {
  const char* const consequence = ", so after a failover an operator has to resolve the unfinished commits";
  if (may_write) start();
  Findings findings;
  if (connection_.is_mariadb() && read_history() == 0) {
    findings.push_back({Level::fault, "failover",
                        std::string("flextx_votes lacks the row by which a successor is known") + consequence,
                        "run flextx init on the primary, and grant SELECT and INSERT on that table"});
  }
  const Replication replication = replication_of(connection_);
  if (!replication.is_visible) {
    findings.push_back({Level::fault, "failover",
                        std::string("the user cannot see whether a replica has been promoted") + consequence,
                        connection_.is_mariadb() ? "GRANT REPLICA MONITOR ON *.* to the user"
                                                 : "GRANT REPLICATION CLIENT ON *.* to the user"});
  }
  return findings;
}

}  // namespace flextx::rm::mysql
