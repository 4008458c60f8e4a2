// Prepared transactions, which any connection to their database can list, finish and ask about.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "rm_adapters/postgres/connection.hpp"
#include "xa/xid.hpp"

namespace flextx::rm::postgres {

// An XID as a PostgreSQL transaction identifier: <format>_<base64 gtrid>_<base64 bqual>. The longest has 198
// bytes, where the server takes 199, and none needs quoting.
std::string to_gid(const xa::Xid& xid);
// Empty if to_gid() gives no such identifier.
std::optional<xa::Xid> parse_gid(std::string_view gid);

// Those whose names are XIDs.
std::vector<xa::Xid> list_prepared(Connection& connection);

// Only the role that was in force at PREPARE may finish a transaction; being a member of it is not enough.
Response finish_as_owner(Connection& connection, const std::string& gid, const std::string& command);

// As this server sees it. Throws XA_RETRY if the transaction is prepared still.
xa::Fate fate_of(Connection& connection, std::string_view txid);

}  // namespace flextx::rm::postgres
