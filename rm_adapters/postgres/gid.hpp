// An XID as a PostgreSQL transaction identifier: <format>_<base64 gtrid>_<base64 bqual>. The longest has 198
// bytes, where the server takes 199, and none needs quoting.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "xa/xid.hpp"

namespace flextx::rm::postgres {

std::string to_gid(const xa::Xid& xid);
// Empty if to_gid() gives no such identifier.
std::optional<xa::Xid> parse_gid(std::string_view gid);

}  // namespace flextx::rm::postgres
