#include "tm/runtime/logical_branches.hpp"

#include <algorithm>

#include "base/bytes.hpp"

namespace flextx::tm {
namespace {

constexpr const char* exceeds_log =
    " exceed the logical log's 4 MiB; split the transaction, or use protocol = \"two-phase\"";

}  // namespace

void LogicalBranches::admit(RmConnection& connection) {
  Resource& resource = *coordinator_.find(connection.name());
  const auto epoch =
      resource.gate.admit(coordinator_.clock, coordinator_.clock.now() + coordinator_.lock_wait);
  if (!epoch) {
    throw xa::Failure(xa::Code::rb_transient,
                      connection.name() +
                          ": it takes no new work until earlier transactions have been replayed there; "
                          "flextx recover tells what is in the way");
  }
  try {
    coordinator_.resources.require_markers(connection);
    coordinator_.replayer.add_incarnation_marker(connection);
  } catch (const xa::Failure& failure) {
    throw with_name(connection.name(), failure);
  }
  // There is one already if its branch failed to start in a child.
  if (find(connection) == nullptr) entries_.push_back({&resource, *epoch});
}

LogicalBranches::Entry* LogicalBranches::find(const RmConnection& connection) {
  const auto found = std::ranges::find_if(
      entries_, [&](const Entry& entry) { return entry.resource->name() == connection.name(); });
  return found == entries_.end() ? nullptr : &*found;
}

Script* LogicalBranches::script(const RmConnection& connection) {
  Entry* const entry = find(connection);
  return entry != nullptr ? &entry->script : nullptr;
}

void LogicalBranches::require_room(std::span<const std::shared_ptr<RmConnection>> connections,
                                   std::size_t other_voters) {
  if (std::ranges::none_of(entries_, &Script::is_too_long, &Entry::script) ||
      connections.size() + other_voters < 2)
    return;
  std::size_t writers = other_voters;
  const RmConnection* too_long = nullptr;
  for (const auto& connection : connections) {
    if (connection->role() != xa::Role::writer || connection->registers_dynamically()) continue;
    ++writers;
    if (const Script* const own = script(*connection); own != nullptr && own->is_too_long())
      too_long = connection.get();
  }
  if (too_long != nullptr && writers > 1)
    throw xa::Failure(xa::Code::rb_protocol,
                      "the statements and parameters for " + too_long->name() + exceeds_log);
}

base::Refusal LogicalBranches::pass(const std::vector<const RmConnection*>& logical_writers) {
  // All take the gates in one order, so none waits for another that waits for it.
  std::ranges::sort(entries_, {},
                    [](const Entry& entry) -> const std::string& { return entry.resource->name(); });
  for (Entry& entry : entries_) {
    const std::string& name = entry.resource->name();
    const bool is_logical_writer = std::ranges::count(logical_writers, name, &RmConnection::name) > 0;
    if (is_logical_writer && entry.script.is_too_long())
      return name + ": its statements and their parameters" + exceeds_log;
    Gate& gate = entry.resource->gate;
    was_overtaken_ = !gate.await_turn(entry.admitted, coordinator_.clock,
                                      coordinator_.clock.now() + coordinator_.lock_wait);
    if (was_overtaken_)
      return name + ": an earlier transaction may have to be replayed there first; try again";
    if (is_logical_writer) entry.place = gate.enter(id_);
  }
  return {};
}

void LogicalBranches::withdraw(Decision decision) {
  for (const Entry& entry : entries_)
    decision == Decision::unknown ? entry.resource->gate.lose(id_) : entry.resource->gate.leave(id_);
}

std::string LogicalBranches::prepare_token(const RmConnection& connection) {
  const xa::Takeover* const takeover = connection.capabilities().takeover;
  return base::Encoder()
      .u64(boost::endian::endian_reverse(find(connection)->place))
      .raw(takeover != nullptr ? takeover->prepare_token() : "")
      .take();
}

}  // namespace flextx::tm
