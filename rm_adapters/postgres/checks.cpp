#include "rm_adapters/postgres/checks.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr int oldest_version = 100000;  // the first with txid_status()

}  // namespace

Findings inspect(Connection& connection) {
  const Response row = connection.query(
      "SELECT current_setting('server_version'), current_setting('max_prepared_transactions'), "
      "current_setting('max_connections'), current_setting('fsync'), current_setting('full_page_writes'), "
      "pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool, current_user, "
      "has_table_privilege('pg_catalog.pg_prepared_xacts', 'SELECT') "
      "AND has_function_privilege('pg_catalog.pg_prepared_xact()', 'EXECUTE')");
  const std::string version = "PostgreSQL " + row.value(0);
  const std::string slots = row.value(1);
  const std::string connections = row.value(2);
  const std::string role = row.value(6);
  return {
      check("version", PQserverVersion(connection.handle()) >= oldest_version, version, Level::fatal,
            version + " is too old", "upgrade to 10 or later"),
      check("prepared transactions", slots != "0", "max_prepared_transactions = " + slots, Level::fatal,
            "PostgreSQL has prepared transactions turned off",
            "set max_prepared_transactions above 0 (" + connections +
                " suits its max_connections) and restart it"),
      check("durability", row.value(3) == "on", "fsync = on", Level::fault,
            "PostgreSQL has fsync off, so a power cut can lose prepared work", "set fsync = on"),
      check("torn pages", row.value(4) == "on", "full_page_writes = on", Level::advice,
            "PostgreSQL has full_page_writes off", "turn it on, unless the file system never tears a page"),
      check("writable", row.value(5) == "f", "takes writes", Level::fault,
            "the server is a standby or read-only",
            "connect to the primary, with default_transaction_read_only off"),
      check("privileges", row.value(7) == "t", role + " can list prepared transactions", Level::fatal,
            role + " cannot list prepared transactions",
            "grant it SELECT on pg_prepared_xacts and EXECUTE on pg_prepared_xact()"),
  };
}

}  // namespace flextx::rm::postgres
