#include "tm/runtime/coordinator.hpp"

#include <algorithm>

namespace flextx::tm {

Coordinator::Coordinator(const Options& options, DecisionLog& decision_log, base::Clock& time,
                         Background& threads, base::Diagnostics diagnostics)
    : name(options.name),
      manager(name_uuid(options.name)),
      delivery_wait(options.delivery_wait),
      lock_wait(options.limits.lock_wait),
      default_timeout(options.default_timeout),
      is_serializable(options.is_serializable),
      peers(options.peers),
      factories(options.factories),
      log(decision_log),
      clock(time),
      background(threads),
      report(std::move(diagnostics)),
      marker_prefix(name + "/" + to_text(log.id()).substr(24) + "/"),
      replayer({resources, log, clock, report, marker_prefix, [this] { return new_id(); }}),
      resources(options.resources, options.limits, clock, background),
      catalog(resources, log, clock, options.read_resource),
      keys({resources, log, clock, report, name, options.key_retention, lock_wait,
            [this] { return new_id(); },
            [this](Background::Task task) {
              background.run_step(std::move(task), Background::Urgency::ordinary);
            }}),
      deadlocks(
          {resources, log, clock, report, metrics.deadlocks, [this] { background.watch_for_deadlocks(); }}) {}

TransactionId Coordinator::new_id(bool for_serializable) {
  const std::uint64_t now = first_sequence_at(clock.moment());
  for (std::uint64_t last = last_sequence_;;) {
    const std::uint64_t next = first_sequence_from(std::max(last + 1, now), for_serializable);
    if (last_sequence_.compare_exchange_weak(last, next)) return {log.incarnation(), next};
  }
}

Resource* Coordinator::find_for_work(std::string_view resource) {
  if (!resources.has(resource)) {
    const std::map<std::string, std::string> unusable = catalog.refresh();
    if (const auto why = unusable.find(std::string(resource)); why != unusable.end())
      throw std::runtime_error(why->second);
    if (!resources.has(resource)) return nullptr;
    background.wake_recovery();  // which opens its gate
  }
  return resources.find(resource);
}

std::string Coordinator::exposition() {
  Exposition out(name);
  metrics.expose(out);
  expose_pools(out, resources);
  return out.take();
}

xa::Xid Coordinator::xid(const TransactionId& transaction, const std::string& resource) const {
  return to_xid({manager, log.id(), transaction, resource});
}

void Coordinator::finish(const TransactionId& transaction, const std::string& resource) {
  const auto logical_resources = transactions.finish(transaction, resource);
  if (!logical_resources) return;
  log.drop(transaction);
  for (const std::string& marked : *logical_resources) replayer.note_spent(transaction, marked);
}

void Coordinator::let_go(const TransactionId& transaction) {
  if (!transactions.is_over(transaction)) transactions.unpin(transaction);
}

}  // namespace flextx::tm
