#include "tm/runtime/serializable.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

std::set<TransactionId> serializable_among_prepared(Coordinator& coordinator, const std::string& resource) {
  std::set<TransactionId> found;
  for (const xa::Xid& xid : coordinator.connection_to(resource)->scan()) {
    const std::optional<BranchId> id = parse_xid(xid);
    if (id && id->manager == coordinator.manager && id->resource == resource &&
        is_serializable(id->transaction))
      found.insert(id->transaction);
  }
  return found;
}

}  // namespace

void admit_to_serializable(Coordinator& coordinator, const RmConnection& connection) {
  const auto refuse = [&](const char* reason) {
    throw xa::Failure(xa::Code::rb_protocol,
                      connection.name() + ": it cannot be part of a serializable transaction, as " + reason);
  };
  if (connection.capabilities().commit_order == nullptr)
    refuse("flextx does not know how it isolates; name a weaker level, or give it a url instead of a switch");
  if (connection.is_logical())
    refuse(
        "the logical log lets a lost branch lose its locks; name a weaker level, or remove its 'protocol'");
  Resource& resource = *coordinator.find(connection.name());
  if (resource.settings().has_only_pooler())
    refuse(
        "the transactions that wait for a helper could take all of its pooler's sessions; name a weaker "
        "level, "
        "or give it a direct_url");
  if (resource.is_prepared_to_order || !resource.traits().has_server) return;
  const std::shared_ptr<RmConnection> own = resource.borrow(Resource::Pool::coordinator);
  try {
    coordinator.resources.within_server_wait(*own,
                                             [&] { own->capabilities().commit_order->prepare_to_order(); });
  } catch (const xa::Failure& failure) {
    throw with_name(resource.name(), failure);
  }
  resource.is_prepared_to_order = true;
}

void await_prepared_branches(Coordinator& coordinator, RmConnection& connection,
                             const std::atomic<bool>& is_cancelled) {
  constexpr base::Duration longest_pause(50);
  const xa::CommitOrder& order = *connection.capabilities().commit_order;
  const std::uint64_t number = order.connections_made();
  if (number == connection.last_clear_connection && !order.hides_restarts()) return;
  const base::Instant deadline = coordinator.clock.now() + coordinator.lock_wait;
  std::set<TransactionId> earlier = serializable_among_prepared(coordinator, connection.name());
  for (base::Duration pause(1); !earlier.empty(); pause = std::min(2 * pause, longest_pause)) {
    if (is_cancelled || coordinator.clock.now() >= deadline) {
      throw xa::Failure(xa::Code::rb_timeout,
                        connection.name() + ": serializable work has to wait for transaction " +
                            to_text(*earlier.begin()) + ", which stays prepared; see flextx list");
    }
    coordinator.clock.sleep(pause);
    const std::set<TransactionId> still = serializable_among_prepared(coordinator, connection.name());
    std::erase_if(earlier, [&](const TransactionId& id) { return !still.contains(id); });
  }
  connection.last_clear_connection = number;
}

Helpers::Lease give_helper(Coordinator& coordinator, RmConnection& connection,
                           const TransactionId& voter) try {
  xa::CommitOrder& order = *connection.capabilities().commit_order;
  if (!order.needs_helper() || connection.role() == xa::Role::reader) return nullptr;
  // If the application has ended the branch on the native handle, what follows would run outside it.
  connection.database().require_sound_branch();
  Helpers::Lease helper = coordinator.helpers.lease(connection.name(), voter);
  if (helper->id.incarnation != voter.incarnation)
    throw xa::Failure(xa::Code::rb_transient,
                      "this process was cut off from its log while the transaction ran");
  order.rely_on_helper(helper->number);
  return helper;
} catch (const std::runtime_error& error) {
  const bool is_of_log = std::string_view(error.what()).starts_with(coordinator.log.host() + ": ");
  throw xa::Failure(xa::code_of(error), is_of_log ? error.what() : with_name(connection.name(), error.what()),
                    xa::cause_of(error));
}

}  // namespace flextx::tm
