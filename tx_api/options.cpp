#include "tx_api/options.hpp"

#include "base/text.hpp"
#include "tx_api/shared_transaction.hpp"
#include "tx_api/tracing.hpp"

namespace flextx::api {
namespace {

constexpr std::size_t longest_label = 63;  // which is what PostgreSQL keeps of an application_name

void check_isolation(Isolation isolation) {
  if (isolation < Isolation::database_default || isolation > Isolation::snapshot)
    throw Error("there is no such isolation level; use one of the named constants");
}

void check_key(std::string_view key) {
  if (key.empty() || key.size() > tm::Keys::longest) throw Error("a key must have 1 to 1,024 bytes");
}

tm::KeyState look_up(tm::Coordinator& coordinator, std::string_view key) {
  return as_error([&] {
    try {
      return coordinator.keys.look_up(key);
    } catch (const xa::Failure& failure) {
      throw Detailed(
          StatementError(failure.what(), xa::is_conflict(failure.code()), failure.cause().sqlstate),
          {"", failure.cause()});
    }
  });
}

}  // namespace

void refuse_if_committed(const tm::KeyState& state, std::string_view key) {
  if (!state.is_committed) return;
  throw Detailed(AlreadyCommitted("transaction " + state.last_writer + " has committed with the key '" +
                                  base::printable(base::shorten(key, 100)) + "'; nothing more was committed"),
                 {state.last_writer});
}

base::Duration check_timeout(base::Duration timeout) {
  if (timeout.count() < 0) throw Error("the timeout is negative; pass zero for none");
  return std::min<base::Duration>(timeout, tm::Transaction::longest_timeout);
}

tm::Transaction::Options check_options(tm::Coordinator& coordinator, const TransactionOptions& options) {
  check_isolation(options.isolation);
  const bool takes_default = options.isolation == Isolation::database_default && coordinator.is_serializable;
  const Isolation level = takes_default ? Isolation::serializable : options.isolation;
  const bool is_read_only = options.read_only || level == Isolation::snapshot;
  if (!options.snapshot_of.empty() && level != Isolation::snapshot)
    throw Error("snapshot_of is for Isolation::snapshot; name that level too");
  for (const auto& [resource, isolation] : options.isolation_of) {
    check_isolation(isolation);
    if (isolation == Isolation::snapshot)
      throw Error(resource +
                  ": a snapshot is a level of the whole transaction; use isolation and snapshot_of");
    if (level >= Isolation::serializable && isolation != level)
      throw Error(resource +
                  ": it cannot have another level in a transaction that is isolated across the "
                  "databases; name a weaker level for the whole");
    if (!find_resource(coordinator, resource).family())
      throw Error(resource + ": flextx cannot set its isolation level; use its own API");
  }
  if (options.label.size() > longest_label || base::printable(options.label) != options.label)
    throw Error("a label must be UTF-8 of at most 63 bytes, without control characters");
  if (options.key) check_key(*options.key);
  if (options.key && is_read_only)
    throw Error("a read-only transaction cannot store a key; leave one of the two out");
  return {.isolation = level,
          .isolation_of = options.isolation_of,
          .is_read_only = is_read_only,
          .may_guard_commit = true,
          .label = options.label,
          .on_trace = trace_hook()};
}

Connections borrow_for_snapshot(tm::Coordinator& coordinator, const std::vector<std::string>& names) {
  std::vector<tm::Resource*> resources;
  for (const std::string& name : names) {
    tm::Resource* const resource = &find_resource(coordinator, name);
    if (std::ranges::count(resources, resource) == 0) resources.push_back(resource);
  }
  for (tm::Resource& resource : names.empty() ? coordinator.resources.all() : tm::Resources::List()) {
    if (resource.family()) resources.push_back(&resource);
  }
  // In one order, so that two snapshots never wait for each other's connections.
  std::ranges::sort(resources, {}, &tm::Resource::name);
  Connections connections;
  for (tm::Resource* const resource : resources)
    connections.push_back(resource->borrow(tm::Resource::Pool::application));
  return connections;
}

tm::KeyState look_up_unused(tm::Coordinator& coordinator, std::string_view key) {
  tm::KeyState state = look_up(coordinator, key);
  refuse_if_committed(state, key);
  return state;
}

bool has_committed(tm::Coordinator& coordinator, std::string_view key) {
  check_key(key);
  coordinator.background.wake_recovery();  // which may have an attempt in doubt to finish
  return as_error<OutcomeUnknown>([&] { return coordinator.keys.has_committed(key); });
}

void require_unused(tm::Coordinator& coordinator, std::string_view key) {
  if (const auto state = coordinator.keys.look_up_if_committed(key)) refuse_if_committed(*state, key);
}

}  // namespace flextx::api
