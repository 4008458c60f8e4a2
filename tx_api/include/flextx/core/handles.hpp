// The client libraries' connections, by the names of their structures, so that none of their headers is
// needed.
#pragma once

#include <flextx/config.h>

struct pg_conn;
struct FLEXTX_MYSQL_STRUCT;
struct sqlite3;

namespace flextx::detail {

using PGconn = ::pg_conn;
using MYSQL = ::FLEXTX_MYSQL_STRUCT;

}  // namespace flextx::detail
