#include "tm/recovery/status_oracle.hpp"

#include <algorithm>

namespace flextx::tm {

// It presumes abort on the very grounds on which recovery does.
Standing inquire(Coordinator& coordinator, const Uuid& log, const TransactionId& id,
                 const std::function<bool(const CommitRecord::Participant&)>& is_the_branch) {
  DecisionLog& own = coordinator.log;
  if (log != own.id()) return Standing::elsewhere;
  if (const auto entry = coordinator.transactions.look_up(id)) {
    if (std::ranges::any_of(entry->record.participants, is_the_branch)) return Standing::commit;
    return entry->may_commit ? Standing::pending : Standing::abort;
  }
  if (id.run == own.run() || own.is_retired(id.run)) return Standing::abort;
  if (std::ranges::count(own.dead_runs(), id.run) == 0 || !own.fence(id.run)) return Standing::elsewhere;
  for (const CommitRecord& record : own.read(id.run)) {
    if (record.sequence == id.sequence && std::ranges::any_of(record.participants, is_the_branch))
      return record.superior ? Standing::pending : Standing::commit;
  }
  return own.is_native(id.run) ? Standing::abort : Standing::elsewhere;
}

}  // namespace flextx::tm
