#include "tm/engine/admin/locks.hpp"

namespace flextx::tm::admin {

std::map<std::string, xa::BranchLocks> locks_of(Coordinator& /*coordinator*/, const Item& /*item*/) {
  return {};
}

}  // namespace flextx::tm::admin
