// What <flextx/mysql.h> declares.
#include <flextx/mysql.h>

#include "tx_api/drivers.hpp"

namespace api = flextx::api;
using flextx::rm::mysql_adapter;

constinit xa_switch_t flextx_mysql_switch = flextx::rm::make_switch<mysql_adapter, api::report_unnamed>();

namespace {

[[maybe_unused]] const bool is_registered = api::register_adapter(mysql_adapter, flextx_mysql_switch);

}  // namespace

MYSQL* flextx_mysql(const char* resource) {
  return static_cast<MYSQL*>(api::thread_handle(resource, mysql_adapter));
}

int flextx_use_mysql(const char* resource, MYSQL* connection) {
  return api::use_handle(resource, mysql_adapter, connection);
}

MYSQL* flextx_mysql_rm(int rmid) {
  return static_cast<MYSQL*>(flextx::rm::native_handle(mysql_adapter, rmid));
}
