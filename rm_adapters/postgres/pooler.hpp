// What a connection has to find out about a pooler, before it is used.
#pragma once

#include <string>

#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

inline constexpr const char* declare_pooler = "add pooler = \"transaction\" to the resource";
inline constexpr const char* add_direct_url = "add a direct_url to the resource, which leads past the pooler";

// Whether the connection leads to a pooler that lends its server's sessions for one transaction at a time.
// It is true only if that was seen to happen. For outside a transaction, and free without a pooler.
bool is_pooled_by_transaction(Connection& connection);

// Throws if the connection needs a session of its own, and shares one.
void require_own_session_if_needed(Connection& connection);
// Throws unless the resource's direct_url, if it has one, leads to this connection's database. Otherwise
// recovery would look for its branches in another. A pooler can be pointed at another server while its
// clients stay connected, so this returns a statement and a semicolon that fail with `moved_pooler` once it
// has been.
std::string require_same_database_directly(Connection& connection);
inline constexpr std::string_view moved_pooler = "22012";
// The same from a direct connection. It passes if the pooler does not answer, as recovery must not need that.
enum class Recheck { never, each_second };
void require_same_database_through_pooler(Connection& connection, Recheck recheck);
// Empty unless the connection leads to a pooler in transaction mode that the configuration does not name.
// Each URL is looked at once in a process.
std::string warning_of_undeclared_pooler(Connection& connection);

// For a further connection of flextx's own, which goes past the pooler if it can.
const std::string& most_direct_url(const Connection& connection);

}  // namespace flextx::rm::postgres
