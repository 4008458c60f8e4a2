#include "tx_api/added_resources.hpp"

#include "base/text.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/shared_transaction.hpp"

namespace flextx::api {
namespace {

constexpr std::size_t most_resources = 10'000;

// Whether any process's transaction is prepared there, or is named with it in a commit record.
bool has_unfinished_work(tm::Coordinator& coordinator, tm::Resource& resource) {
  const auto is_ours = [&](const xa::Xid& xid) {
    const std::optional<tm::BranchId> id = tm::parse_xid(xid);
    return id && id->manager == coordinator.manager && tm::resource_of(id->resource) == resource.name();
  };
  std::vector<tm::CommitRecord> records;
  for (auto& [id, record] : coordinator.transactions.unpinned(base::Instant::max()))
    records.push_back(std::move(record));
  for (const tm::Uuid& incarnation : coordinator.log.dead_incarnations())
    std::ranges::move(coordinator.log.read(incarnation), std::back_inserter(records));
  const auto names_it = [&](const tm::CommitRecord& record) {
    return std::ranges::count(record.participants, resource.name(),
                              &tm::CommitRecord::Participant::resource) > 0;
  };
  return std::ranges::any_of(records, names_it) ||
         std::ranges::any_of(resource.new_connection()->scan(), is_ours);
}

}  // namespace

void add_resource(tm::Coordinator& coordinator, const std::string& name, const Source& definition) {
  if (!base::is_name(name))
    throw ConfigError("'" + base::printable(base::shorten(name, 80)) +
                      "' cannot be used as a name; use 1 to 64 ASCII letters, digits, _ and -");
  if (coordinator.peers.contains(name) || coordinator.factories().contains(name))
    throw ConfigError(name + ": a peer or a factory has that name; choose another");
  const std::string stored = to_stored_resource(name, definition);
  const tm::ResourceSettings settings = read_stored_resource(name, stored);
  as_error([&] {
    coordinator.catalog.refresh();
    const tm::Resources::List all = coordinator.resources.all();
    if (all.size() >= most_resources && !coordinator.resources.has(name))
      throw Error("a manager has at most 10,000 resources");
    for (const tm::Resource& other : all) {
      if (other.name() != name && share_a_file(other.settings(), settings))
        throw ConfigError(name + ": " + other.name() + " has the same SQLite file; keep one of the two");
    }
    coordinator.catalog.add(name, stored);
  });
  coordinator.background.wake_recovery();
}

void remove_resource(tm::Coordinator& coordinator, const std::string& name) {
  tm::Resource& resource = find_resource(coordinator, name);
  if (!resource.is_added())
    throw ConfigError(name + ": it is in the configuration, and was not added; remove it there");
  as_error([&] {
    if (resource.is_in_use() || has_unfinished_work(coordinator, resource))
      throw Error(name + ": a transaction is unfinished there; try again when flextx list shows none");
    coordinator.catalog.remove(name);
  });
}

}  // namespace flextx::api
