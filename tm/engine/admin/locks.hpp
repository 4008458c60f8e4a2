#pragma once

#include <map>

#include "tm/engine/admin/overview.hpp"

namespace flextx::tm::admin {

// Asks the servers about the item's prepared branches, or a plan's prepared steps. By the branch's name. A
// failure is told in xa::BranchLocks::unseen.
std::map<std::string, xa::BranchLocks> locks_of(Coordinator& coordinator, const Item& item);

}  // namespace flextx::tm::admin
