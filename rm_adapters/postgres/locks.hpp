#pragma once

#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// See xa::LockWaits.
xa::BranchLocks locks_of_prepared(Connection& connection, const xa::Xid& xid);

}  // namespace flextx::rm::postgres
