#include "tm/runtime/coordinator.hpp"

#include <algorithm>

namespace flextx::tm {

Coordinator::Coordinator(const Settings& settings, DecisionLog& decision_log, base::Clock& time,
                         Background& threads, Diagnostics diagnostics)
    : manager(manager_uuid(settings.name)),
      delivery_wait(settings.delivery_wait),
      log(decision_log),
      clock(time),
      background(threads),
      report(std::move(diagnostics)) {
  for (const ResourceSettings& resource : settings.resources)
    resources.emplace_back(resource, settings.limits);
}

Resource* Coordinator::find(std::string_view resource) {
  const auto found = std::ranges::find(resources, resource, &Resource::name);
  return found == resources.end() ? nullptr : &*found;
}

xa::Xid Coordinator::xid(const TransactionId& transaction, const std::string& resource) const {
  return to_xid({manager, log.id(), transaction, resource});
}

void Coordinator::finish(std::uint64_t sequence, const std::string& resource) {
  if (ledger.finish(sequence, resource)) log.drop(sequence);
}

}  // namespace flextx::tm
