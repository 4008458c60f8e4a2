#pragma once

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// Whether the server and the role can keep flextx's promises.
Findings inspect(Connection& connection);
// What else `flextx doctor` looks at.
Findings inspect_further(Connection& connection);

// Of the tables pg_class c that have one name, flextx's is the one for which this is highest, and not zero.
// The login's right counts for most, and then that of its default role, from which it may inherit nothing.
inline constexpr const char* claim_to_table =
    "2 * pg_catalog.has_table_privilege(session_user, c.oid, 'INSERT')::int + "
    "pg_catalog.has_table_privilege(c.oid, 'INSERT')::int";

// Who waits for whom. A prepared transaction shows as the holder 0.
inline constexpr const char* lock_waits_query =
    "SELECT pid, pg_catalog.unnest(pg_catalog.pg_blocking_pids(pid)), virtualtransaction "
    "FROM pg_catalog.pg_locks WHERE NOT granted";

}  // namespace flextx::rm::postgres
