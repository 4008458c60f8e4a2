// What <flextx/sqlite.h> declares.
#include <flextx/sqlite.h>

#include "tx_api/drivers.hpp"

namespace api = flextx::api;
using flextx::rm::sqlite_adapter;

constinit xa_switch_t flextx_sqlite_switch = flextx::rm::make_switch<sqlite_adapter, api::report_unnamed>();

namespace {

[[maybe_unused]] const bool is_registered = api::register_adapter(sqlite_adapter, flextx_sqlite_switch);

}  // namespace

sqlite3* flextx_sqlite(const char* resource) {
  return static_cast<sqlite3*>(api::thread_handle(resource, sqlite_adapter));
}

int flextx_use_sqlite(const char* resource, sqlite3* connection) {
  return api::use_handle(resource, sqlite_adapter, connection);
}

sqlite3* flextx_sqlite_rm(int rmid) {
  return static_cast<sqlite3*>(flextx::rm::native_handle(sqlite_adapter, rmid));
}
