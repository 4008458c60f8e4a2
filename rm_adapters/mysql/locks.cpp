#include "rm_adapters/mysql/locks.hpp"

namespace flextx::rm::mysql {

xa::BranchLocks locks_of_prepared(Connection& /*connection*/, const xa::Xid& /*xid*/) { return {}; }

}  // namespace flextx::rm::mysql
