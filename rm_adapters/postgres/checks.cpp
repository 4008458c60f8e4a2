#include "rm_adapters/postgres/checks.hpp"

#include <algorithm>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/postgres/pooler.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr int oldest_version = 100000;  // the first with txid_status()

xa::Finding check_privileges(Connection& connection) {
  const Response row = connection.query(
      "SELECT current_user, concat_ws(' and ', "
      "(SELECT 'SELECT on pg_prepared_xacts' WHERE NOT has_table_privilege('pg_catalog.pg_prepared_xacts', "
      "'SELECT')), "
      "(SELECT 'EXECUTE on ' || string_agg(name, ', ') FROM unnest(ARRAY['pg_prepared_xact()', "
      "'txid_current()', "
      "'txid_current_if_assigned()', 'txid_status(bigint)']) AS name "
      "WHERE NOT has_function_privilege('pg_catalog.' || name, 'EXECUTE')))");
  const std::string role = row.value(0);
  return check("privileges", row.value(1).empty(), role + " can list prepared transactions", Level::fatal,
               role + " cannot list prepared transactions or follow their fate", "grant it " + row.value(1));
}

// Without pg_read_all_stats a role sees each standby, but not whether it is synchronous.
xa::Finding check_standbys(Connection& connection) {
  const Response row = connection.query(
      "SELECT current_setting('synchronous_standby_names'), "
      "current_setting('synchronous_commit') NOT IN ('off', 'local'), "
      "(SELECT bool_and(has_function_privilege(oid, 'EXECUTE')) FROM pg_catalog.pg_proc "
      "WHERE proname = 'pg_logical_emit_message'), "
      "EXISTS (SELECT FROM pg_catalog.pg_stat_replication WHERE coalesce(sync_state, 'sync') IN ('sync', "
      "'quorum'))");
  if (row.value(0).empty()) return {Level::ok, "standbys", "a commit waits for none"};
  if (!require_boolean(row.value(1))) {
    return {Level::fault, "standbys",
            "commits outside flextx do not wait for the synchronous standbys, so a failover can lose them",
            "set synchronous_commit = on"};
  }
  if (!require_boolean(row.value(2))) {
    return {Level::fault, "standbys", "recovery cannot wait for the synchronous standbys",
            "grant EXECUTE on pg_logical_emit_message"};
  }
  return check("standbys", require_boolean(row.value(3)), "a commit waits for " + row.value(0), Level::fault,
               "no synchronous standby is connected, so no commit there can finish",
               "bring the standby back, or empty synchronous_standby_names");
}

xa::Finding check_pooler(Connection& connection) {
  if (!connection.is_pooled()) return {Level::ok, "pooler", "none"};
  if (connection.limits().shares_sessions) {
    return check("pooler", !connection.limits().direct_url.empty(),
                 "in transaction mode, and direct_url leads past it", Level::advice,
                 "recovery has to queue for this pooler's sessions, and serializable transactions, snapshots "
                 "and backups are refused",
                 add_direct_url);
  }
  const std::string cure = "connect to PostgreSQL directly";
  const std::string harm = "flextx can neither trace a deadlock nor end a statement that has timed out";
  if (!is_pooled_by_transaction(connection))
    return {Level::advice, "pooler", "behind this pooler, " + harm, cure + "; flextx has a pool of its own"};
  return {Level::fault, "pooler",
          "behind this pooler in transaction mode, which is not declared, a session's settings pass to other "
          "clients, and a commit can be kept waiting for a session",
          declare_pooler + (", or " + cure)};
}

// The first row is the table that flextx would use, if it may write to any. Otherwise one in another schema
// may well be another application's.
xa::Finding check_step_table(Connection& connection) {
  const Response tables = connection.query(
      "SELECT format('%I.%I', nspname, relname), " + std::string(claim_to_table) +
      ", nspname = current_schema() IS TRUE, "
      "concat_ws(', ', CASE WHEN NOT has_schema_privilege(n.oid, 'USAGE') THEN 'the schema''s USAGE' END, "
      "(SELECT string_agg(p, ', ') FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS p "
      "WHERE NOT has_table_privilege(c.oid, p))) "
      "FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace "
      "WHERE relname = 'flextx_steps' AND relkind = 'r' AND relpersistence = 'p' ORDER BY 2 DESC, 3 DESC");
  const bool may_create = require_boolean(
      connection.query("SELECT has_schema_privilege(current_schema(), 'CREATE') IS TRUE").value());
  if (tables.rows() == 0) return missing_step_table(may_create);
  if (tables.value(1) == "0" && !require_boolean(tables.value(2)) && may_create)
    return missing_step_table(true);
  if (tables.value(1) != "0" && tables.value(1) == tables.value(1, 1)) {
    return {Level::fault, "plans",
            "both " + tables.value(0) + " and " + tables.value(0, 1) + " could be flextx's",
            "use a role that may write to only one of them"};
  }
  return step_table_rights(tables.value(0), tables.value(3));
}

// A setting has a line only if it is amiss.
Findings check_settings(Connection& connection) {
  Findings found;
  const bool is_logical = connection.limits().checks_at_once;
  if (is_logical && connection.query("SHOW default_transaction_isolation").value() == "serializable") {
    found.push_back({Level::fault, "settings",
                     "default_transaction_isolation is serializable, which the logical log cannot allow",
                     "use another isolation level, or protocol = \"two-phase\""});
  }
  const Response timeouts = connection.query(
      "SELECT name FROM pg_catalog.pg_settings WHERE CASE "
      "WHEN name IN ('idle_in_transaction_session_timeout', 'transaction_timeout') "
      "THEN setting::bigint END BETWEEN 1 AND " +
      std::to_string(connection.limits().lock_wait.count()));
  for (int row = 0; row < timeouts.rows(); ++row) found.push_back(short_timeout(timeouts.value(0, row)));
  return found;
}

}  // namespace

Findings inspect(Connection& connection) {
  const Response row = connection.query(
      "SELECT current_setting('server_version'), current_setting('max_prepared_transactions'), "
      "current_setting('max_connections'), current_setting('fsync'), current_setting('full_page_writes'), "
      "pg_is_in_recovery(), current_setting('default_transaction_read_only')");
  const std::string version = "PostgreSQL " + row.value(0);
  const std::string slots = row.value(1);
  const std::string connections = row.value(2);
  return {
      check("version", PQserverVersion(connection.handle()) >= oldest_version, version, Level::fatal,
            version + " is too old", "upgrade to 10 or later"),
      check("prepared transactions", require_number<int>(slots) > 0 || !connection.limits().must_prepare,
            "max_prepared_transactions = " + slots, Level::fatal,
            "PostgreSQL has prepared transactions turned off",
            "set max_prepared_transactions above 0 (" + connections +
                " suits its max_connections) and restart it"),
      check("durability", row.value(3) == "on", "fsync = on", Level::fault,
            "PostgreSQL has fsync off, so a power cut can lose prepared work", "set fsync = on"),
      check("torn pages", row.value(4) == "on", "full_page_writes = on", Level::advice,
            "PostgreSQL has full_page_writes off", "turn it on, unless the file system never tears a page"),
      // A standby that lags would tell recovery that a branch which its primary holds has been rolled back.
      check("primary", row.value(5) == "f", "yes", Level::fatal, "the server is a standby",
            "connect to the primary; with several hosts, add target_session_attrs=read-write to the URL"),
      check("writable", row.value(6) == "off", "takes writes", Level::fault, "transactions are read-only",
            "turn default_transaction_read_only off"),
      check_privileges(connection),
  };
}

Findings inspect_further(Connection& connection) {
  const Response unlogged = connection.query(
      "SELECT count(*), min(relname::text) FROM pg_catalog.pg_class WHERE relkind = 'r' AND relpersistence = "
      "'u'");
  Findings findings{
      check_pooler(connection),
      check_encryption(PQsslInUse(connection.handle()) != 0, connection.socket().is_local(),
                       "turn ssl on in the server, and add sslmode=verify-full to the URL"),
      check_standbys(connection),
      check("tables", unlogged.value(0) == "0", "all are logged", Level::advice,
            unlogged.value(0) + " would be emptied by a crash, such as " + unlogged.value(1),
            "ALTER TABLE ... SET LOGGED for those that transactions write"),
      check_step_table(connection),
      check("deadlocks", !connection.exchange(lock_waits_query).failed(), "its lock waits can be seen",
            Level::advice,
            "its lock waits cannot be seen, so a deadlock between databases lasts until timeouts.lock",
            "grant SELECT on pg_locks, and EXECUTE on pg_lock_status and pg_blocking_pids")};
  std::ranges::move(check_settings(connection), std::back_inserter(findings));
  return findings;
}

}  // namespace flextx::rm::postgres
