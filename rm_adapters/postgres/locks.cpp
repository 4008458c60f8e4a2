#include "rm_adapters/postgres/locks.hpp"

namespace flextx::rm::postgres {

xa::BranchLocks locks_of_prepared(Connection& /*connection*/, const xa::Xid& /*xid*/) { return {}; }

}  // namespace flextx::rm::postgres
