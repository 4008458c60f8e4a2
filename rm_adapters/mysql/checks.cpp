#include "rm_adapters/mysql/checks.hpp"

#include <array>

#include "rm_adapters/common/number.hpp"

namespace flextx::rm::mysql {
namespace {

using Version = std::array<unsigned, 3>;

Version parse_version(std::string_view text) {
  Version version{};
  for (unsigned& part : version) {
    part = parse_number<unsigned>(text);
    text.remove_prefix(std::min(text.find('.'), text.size() - 1) + 1);
  }
  return version;
}

xa::Finding check_version(const Connection& connection) {
  // Older servers roll a prepared branch back when its connection ends.
  const bool mariadb = connection.is_mariadb();
  const bool recent = parse_version(connection.version()) >= (mariadb ? Version{10, 5, 2} : Version{5, 7, 7});
  const std::string name = (mariadb ? "" : "MySQL ") + connection.version();
  return check("version", recent, name, Level::fatal, name + " does not keep prepared branches",
               mariadb ? "upgrade to MariaDB 10.5.2 or later" : "upgrade to MySQL 8.0.30 or later");
}

}  // namespace

// MariaDB's lists come from a cache, so only a waiter that is still in a statement counts. The LIMIT
// overrides sql_select_limit.
const char* lock_waits_query(const Connection& connection) {
  if (!connection.is_mariadb()) {
    return "SELECT r.processlist_id, b.processlist_id, w.requesting_engine_lock_id FROM "
           "performance_schema.data_lock_waits w "
           "JOIN performance_schema.threads r ON r.thread_id = w.requesting_thread_id "
           "JOIN performance_schema.threads b ON b.thread_id = w.blocking_thread_id LIMIT 100000";
  }
  return "SELECT r.trx_mysql_thread_id, b.trx_mysql_thread_id, p.query_id FROM "
         "information_schema.innodb_lock_waits w "
         "JOIN information_schema.innodb_trx r ON r.trx_id = w.requesting_trx_id "
         "JOIN information_schema.innodb_trx b ON b.trx_id = w.blocking_trx_id "
         "JOIN information_schema.processlist p ON p.id = r.trx_mysql_thread_id AND p.command <> 'Sleep' "
         "WHERE r.trx_state = 'LOCK WAIT' AND b.trx_id <> 0 LIMIT 100000";
}

Findings inspect(Connection& connection) {
  const std::string flush = connection.query("SELECT @@innodb_flush_log_at_trx_commit").value();
  const Response scan = connection.exchange("XA RECOVER");
  return {
      check_version(connection),
      // MariaDB's 3 syncs more than 1 does.
      check(
          "durability", flush == "1" || flush == "3", "innodb_flush_log_at_trx_commit = " + flush,
          Level::fatal,
          "the server has innodb_flush_log_at_trx_commit = " + flush + ", so a crash can lose prepared work",
          "set it to 1"),
      check("prepared transactions", !scan.failed(), "XA RECOVER works", Level::fatal,
            "XA RECOVER fails (" + scan.message + ")", "GRANT XA_RECOVER_ADMIN ON *.* to the user"),
  };
}

Findings inspect_further(Connection& connection) {
  const Response settings = connection.query("SELECT @@log_bin AND @@sync_binlog <> 1, @@read_only + 0");
  const bool sees_transactions =
      !connection.exchange("SELECT COUNT(*) FROM information_schema.innodb_trx").failed();
  const Response others = connection.query(
      "SELECT COUNT(*), MIN(CONCAT(table_name, ' (', engine, ')')) FROM information_schema.tables "
      "WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE' AND engine <> 'InnoDB'");
  // MySQL has no such setting, and always goes by the kernel's.
  const bool slow_to_notice = connection.exchange("SELECT @@tcp_keepalive_time").value() == "0";
  return {
      check("binary log", settings.value(0) == "0", "off, or synced at each commit", Level::fault,
            "the binary log is on and not synced, so after a power cut it can disagree with the data",
            "set sync_binlog = 1"),
      check("writable", settings.value(1) == "0", "takes writes", Level::fault, "the server is read-only",
            "connect to the primary, or turn read_only off"),
      check("tables", others.value(0) == "0", "all use InnoDB", Level::advice,
            others.value(0) + " cannot be rolled back, such as " + others.value(1),
            "ALTER TABLE ... ENGINE = InnoDB for those that transactions write"),
      check("keepalive", !slow_to_notice, "nothing to set", Level::advice,
            "a client whose host vanishes can keep its locks for hours", "set tcp_keepalive_time, to 30 say"),
      check("privileges", sees_transactions, "the user has PROCESS", Level::advice,
            "without PROCESS, decisions delivered by recovery stay in the log until the server restarts",
            "GRANT PROCESS ON *.* to the user"),
      check("deadlocks", !connection.exchange(lock_waits_query(connection)).failed(),
            "its lock waits can be seen", Level::advice,
            "its lock waits cannot be seen, so a deadlock between databases lasts until timeouts.lock",
            connection.is_mariadb() ? "GRANT PROCESS ON *.* to the user"
                                    : "GRANT SELECT ON performance_schema.* to the user"),
  };
}

}  // namespace flextx::rm::mysql
