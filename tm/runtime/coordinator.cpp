#include "tm/runtime/coordinator.hpp"

#include <algorithm>

#include "tm/plans/plans.hpp"

namespace flextx::tm {

Coordinator::Coordinator(const Settings& settings, DecisionLog& decision_log, base::Clock& time,
                         Background& threads, Diagnostics diagnostics)
    : manager(name_uuid(settings.name)),
      delivery_wait(settings.delivery_wait),
      server_wait(settings.limits.server_wait),
      default_timeout(settings.transaction_timeout),
      key_retention(settings.key_retention),
      code(settings.code),
      log(decision_log),
      clock(time),
      background(threads),
      report(std::move(diagnostics)),
      plans_(std::make_unique<Plans>(*this)) {
  for (const ResourceSettings& resource : settings.resources)
    resources.emplace_back(resource, settings.limits);
}

Coordinator::~Coordinator() = default;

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

void Coordinator::within_server_wait(Link& link, const std::function<void()>& statements) {
  link.refresh();
  link.open();
  // SQLite has no server to hang.
  if (link.family() == xa::Dialect::Family::sqlite) return statements();
  const Background::Timer timer =
      background.set_timer(clock.now() + server_wait, [&link] { link.extension()->interrupt(); });
  const std::shared_ptr<void> cancels(nullptr, [&](void*) { background.cancel_timer(timer); });
  statements();
}

void Coordinator::let_go(const TransactionId& transaction) {
  if (transaction.run == log.run()) ledger.leave(transaction.sequence);
}

}  // namespace flextx::tm
