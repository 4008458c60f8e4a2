#pragma once

#include <set>

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Scans the resources as a recovery pass would, but reads no more of the log than its catalog of resources.
// True if a pass may have something to do or to report. `alive` are the incarnations that see to their own
// branches.
bool patrol_finds_work(Coordinator& coordinator, const std::set<Uuid>& alive);

}  // namespace flextx::tm
