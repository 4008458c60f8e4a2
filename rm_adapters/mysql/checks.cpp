#include "rm_adapters/mysql/checks.hpp"

#include <mysqld_error.h>

#include <array>

#include "base/text.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/variables.hpp"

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

xa::Finding check_writable(const Variables& variables) {
  for (const char* const name :
       {"read_only", "innodb_read_only", variables.spelling("transaction_read_only", "tx_read_only")}) {
    if (!is_off(variables.at(name)))
      return {Level::fault, "writable", "the server is read-only",
              std::string("connect to the primary, or turn ") + name + " off"};
  }
  return {Level::ok, "writable", "takes writes"};
}

xa::Finding check_binary_log(const Variables& variables) {
  if (!variables.is_on("log_bin")) return {Level::ok, "binary log", "off"};
  const std::string& isolation = variables.at(variables.spelling("transaction_isolation", "tx_isolation"));
  const bool logs_statements = variables.at("binlog_format") == "STATEMENT";
  if (logs_statements && isolation.starts_with("READ-")) {
    return {Level::fault, "binary log",
            "with binlog_format = STATEMENT, InnoDB takes no writes at " + isolation,
            "set binlog_format = ROW"};
  }
  if (variables.at("sync_binlog") != "1") {
    return {Level::fault, "binary log",
            "the binary log is on and not synced, so after a power cut it can disagree with the data",
            "set sync_binlog = 1"};
  }
  return check("binary log", !logs_statements, "synced at each commit", Level::advice,
               "with binlog_format = STATEMENT, XA transactions can deadlock a replica",
               "set binlog_format = ROW");
}

xa::Finding check_replicas(const Variables& variables) {
  const std::string role = variables.has("rpl_semi_sync_source_enabled") ? "source" : "master";
  const std::string setting = "rpl_semi_sync_" + role + "_enabled";
  if (!variables.is_on(setting)) return {Level::ok, "replicas", "a commit waits for none"};
  return check("replicas", variables.is_on("Rpl_semi_sync_" + role + "_status"),
               "a commit waits for a semi-synchronous one", Level::fault,
               "the server has stopped waiting for its semi-synchronous replica, so a failover can lose half "
               "of a transaction",
               "bring the replica back, and raise rpl_semi_sync_" + role + "_timeout");
}

// A setting has a line only if it is amiss.
Findings check_settings(const Variables& variables, const xa::Limits& limits) {
  Findings found;
  const auto note = [&](bool is_amiss, Level level, std::string detail, std::string cure) {
    if (is_amiss) found.push_back({level, "settings", std::move(detail), std::move(cure)});
  };
  const std::string& mode = variables.at("sql_mode");
  note(variables.is_on("wsrep_on"), Level::fault,
       "the server is a Galera node, which has no XA and cannot hold a table log's locks",
       "use a server without wsrep_on, with ordinary replicas");
  note(!variables.is_on("max_prepared_stmt_count"), Level::fault,
       "max_prepared_stmt_count = 0, so the server refuses every statement of execute and of plans",
       "set it to 16382, the default");
  note(mode.find("STRICT_") == std::string::npos, Level::advice,
       "sql_mode is not strict, so a value that does not fit its column is changed in silence",
       "add STRICT_TRANS_TABLES to sql_mode");
  note(mode.find("EMPTY_STRING_IS_NULL") != std::string::npos, Level::advice,
       "sql_mode has EMPTY_STRING_IS_NULL, so an empty parameter is stored as NULL",
       "remove it, unless the application relies on it");
  note(variables.at("sql_select_limit") != no_select_limit, Level::advice,
       "sql_select_limit = " + variables.at("sql_select_limit") +
           " cuts the application's results short in silence",
       "set it to DEFAULT");
  for (const std::string name : {"wait_timeout", "idle_transaction_timeout", "idle_write_transaction_timeout",
                                 "idle_readonly_transaction_timeout"}) {
    if (variables.is_on(name) &&
        std::chrono::seconds(require_number<long>(variables.at(name))) <= limits.lock_wait)
      found.push_back(short_timeout(name));
  }
  return found;
}

bool is_denied(const Response& response) {
  return response.error == ER_TABLEACCESS_DENIED_ERROR || response.error == ER_COLUMNACCESS_DENIED_ERROR ||
         response.error == ER_DBACCESS_DENIED_ERROR;
}

// EXPLAIN and PREPARE need a statement's rights, and do not run it. A user without any is not told whether
// the table exists.
xa::Finding check_step_table(Connection& connection) {
  if (connection.database().empty()) return missing_step_table(false);
  if (connection.exchange("SELECT id FROM flextx_steps LIMIT 0").error == ER_NO_SUCH_TABLE)
    return missing_step_table(
        !is_denied(connection.exchange("PREPARE flextx_probe FROM 'CREATE TABLE flextx_steps (id INT)'")));
  std::vector<std::string> lacking;
  for (const std::string sql :
       {"SELECT * FROM flextx_steps LIMIT 0", "INSERT INTO flextx_steps (id, results) VALUES ('-', '-')",
        "UPDATE flextx_steps SET looks = 0 LIMIT 1", "DELETE FROM flextx_steps LIMIT 1"}) {
    if (is_denied(connection.exchange("EXPLAIN " + sql))) lacking.push_back(sql.substr(0, sql.find(' ')));
  }
  return step_table_rights("flextx_steps", base::join(lacking));
}

xa::Finding check_deadlocks(Connection& connection, const Variables& variables) {
  const bool is_recorded = connection.is_mariadb() || variables.is_on("performance_schema");
  const char* const grant = connection.is_mariadb() ? "GRANT PROCESS ON *.* to the user"
                                                    : "GRANT SELECT ON performance_schema.* to the user";
  return check("deadlocks", is_recorded && succeeds([&] { lock_waits(connection); }),
               "its lock waits can be seen", Level::advice,
               "its lock waits cannot be seen, so a deadlock between databases lasts until timeouts.lock",
               is_recorded ? grant : "set performance_schema = ON, and restart the server");
}

// MariaDB's lists come from a cache, so only a waiter that is still in a statement counts.
constexpr const char* mariadb_waits =
    "SELECT r.trx_mysql_thread_id, b.trx_mysql_thread_id, p.query_id FROM "
    "information_schema.innodb_lock_waits w "
    "JOIN information_schema.innodb_trx r ON r.trx_id = w.requesting_trx_id "
    "JOIN information_schema.innodb_trx b ON b.trx_id = w.blocking_trx_id "
    "JOIN information_schema.processlist p ON p.id = r.trx_mysql_thread_id AND p.command <> 'Sleep' "
    "WHERE r.trx_state = 'LOCK WAIT' AND b.trx_id <> 0 LIMIT 100000";

// The lock on a freshly inserted row is made by the first to wait for it, and blocking_thread_id names that
// one. So the holder is found by its transaction, in a table with the columns trx and holder.
std::string mysql_waits(const char* holders) {
  return std::string(
             "SELECT r.processlist_id, b.holder, w.requesting_engine_lock_id FROM "
             "performance_schema.data_lock_waits w "
             "STRAIGHT_JOIN performance_schema.threads r ON r.thread_id = w.requesting_thread_id "
             "STRAIGHT_JOIN (") +
         holders +
         ") b ON b.trx = w.blocking_engine_transaction_id "
         "WHERE r.processlist_id IS NOT NULL AND b.holder IS NOT NULL LIMIT 100000";
}

constexpr const char* holders_by_transaction =
    "SELECT DISTINCT trx_id AS trx, trx_mysql_thread_id AS holder FROM information_schema.innodb_trx";
// This takes no PROCESS privilege, but the server has to go through all its locks.
constexpr const char* holders_by_table_lock =
    "SELECT DISTINCT l.engine_transaction_id AS trx, t.processlist_id AS holder FROM "
    "performance_schema.data_locks l STRAIGHT_JOIN performance_schema.threads t ON t.thread_id = l.thread_id "
    "WHERE l.lock_type = 'TABLE'";

}  // namespace

std::vector<xa::LockWait> lock_waits(Connection& connection) {
  if (connection.is_mariadb()) return to_lock_waits(connection.work(mariadb_waits).rows);
  try {
    return to_lock_waits(connection.work(mysql_waits(holders_by_transaction)).rows);
  } catch (const xa::Failure& failure) {
    if (failure.code() != xa::Code::rm_error) throw;
    return to_lock_waits(connection.work(mysql_waits(holders_by_table_lock)).rows);
  }
}

Findings inspect(Connection& connection) {
  const std::string flush = connection.query("SELECT @@innodb_flush_log_at_trx_commit LIMIT 1").value();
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
  const Variables variables(connection);
  const bool sees_transactions =
      !connection.exchange("SELECT COUNT(*) FROM information_schema.innodb_trx").failed();
  const Response others = connection.query(
      "SELECT COUNT(*), MIN(CONCAT(table_name, ' (', engine, ')')) FROM information_schema.tables "
      "WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE' AND engine <> 'InnoDB'");
  // MySQL has no such setting, and always goes by the kernel's.
  const bool slow_to_notice = variables.has("tcp_keepalive_time") && !variables.is_on("tcp_keepalive_time");
  Findings findings{
      check_encryption(mysql_get_ssl_cipher(connection.handle()) != nullptr, connection.socket().is_local(),
                       "turn TLS on in the server, and add ssl-mode=VERIFY_IDENTITY to the URL"),
      check_binary_log(variables),
      check_replicas(variables),
      check_writable(variables),
      check("tables", others.value(0) == "0", "all use InnoDB", Level::advice,
            others.value(0) + " cannot be rolled back, such as " + others.value(1),
            "ALTER TABLE ... ENGINE = InnoDB for those that transactions write"),
      check_step_table(connection),
      check("keepalive", !slow_to_notice, "nothing to set", Level::advice,
            "a client whose host vanishes can keep its locks for hours", "set tcp_keepalive_time, to 30 say"),
      check(
          "privileges", sees_transactions || variables.is_on("xa_detach_on_prepare"),
          sees_transactions ? "the user has PROCESS" : "with xa_detach_on_prepare, recovery needs no PROCESS",
          Level::advice,
          "without PROCESS, decisions delivered by recovery stay in the log until the server restarts",
          "GRANT PROCESS ON *.* to the user"),
      check_deadlocks(connection, variables),
  };
  std::ranges::move(check_settings(variables, connection.limits()), std::back_inserter(findings));
  return findings;
}

}  // namespace flextx::rm::mysql
