#pragma once

#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// See xa::LockWaits.
xa::BranchLocks locks_of_prepared(Connection& connection, const xa::Xid& xid);

}  // namespace flextx::rm::mysql
