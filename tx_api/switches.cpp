// The built-in adapters as any transaction manager sees them.
#include <flextx/flextx.h>

#include "rm_adapters/adapters.hpp"

namespace rm = flextx::rm;

constinit xa_switch_t flextx_postgres_switch = rm::make_switch<rm::postgres_adapter>();
constinit xa_switch_t flextx_mysql_switch = rm::make_switch<rm::mysql_adapter>();
constinit xa_switch_t flextx_sqlite_switch = rm::make_switch<rm::sqlite_adapter>();

PGconn* flextx_postgres_rm(int rmid) {
  return static_cast<PGconn*>(rm::native_handle(rm::postgres_adapter, rmid));
}
MYSQL* flextx_mysql_rm(int rmid) { return static_cast<MYSQL*>(rm::native_handle(rm::mysql_adapter, rmid)); }
sqlite3* flextx_sqlite_rm(int rmid) {
  return static_cast<sqlite3*>(rm::native_handle(rm::sqlite_adapter, rmid));
}
