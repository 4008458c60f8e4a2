// What <flextx/postgres.h> declares.
#include <flextx/postgres.h>

#include "tx_api/drivers.hpp"

namespace api = flextx::api;
using flextx::rm::postgres_adapter;

constinit xa_switch_t flextx_postgres_switch =
    flextx::rm::make_switch<postgres_adapter, api::report_unnamed>();

namespace {

[[maybe_unused]] const bool is_registered = api::register_adapter(postgres_adapter, flextx_postgres_switch);

}  // namespace

PGconn* flextx_postgres(const char* resource) {
  return static_cast<PGconn*>(api::thread_handle(resource, postgres_adapter));
}

int flextx_use_postgres(const char* resource, PGconn* connection) {
  return api::use_handle(resource, postgres_adapter, connection);
}

PGconn* flextx_postgres_rm(int rmid) {
  return static_cast<PGconn*>(flextx::rm::native_handle(postgres_adapter, rmid));
}
