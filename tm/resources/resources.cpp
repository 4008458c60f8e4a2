#include "tm/resources/resources.hpp"

#include <algorithm>

#include "base/scope.hpp"

namespace flextx::tm {

Resources::Resources(const std::vector<ResourceSettings>& settings, const xa::Limits& limits,
                     base::Clock& clock, base::Timers& timers)
    : server_wait_(limits.server_wait), clock_(clock), timers_(timers) {
  for (const ResourceSettings& resource : settings) all_.emplace_back(resource, limits);
}

Resource* Resources::find(std::string_view name) {
  const auto found = std::ranges::find(all_, name, &Resource::name);
  return found == all_.end() ? nullptr : &*found;
}

void Resources::within_server_wait(RmConnection& connection, const std::function<void()>& statements,
                                   base::Duration more) {
  connection.refresh();
  connection.open();
  xa::Cancel* const cancel = connection.capabilities().cancel;
  if (!connection.traits().has_server || cancel == nullptr) return statements();
  const base::Timers::Timer timer =
      timers_.set_timer(clock_.now() + server_wait_ + more, [cancel] { cancel->sever(); });
  const base::Defer cancel_timer([&] { timers_.cancel_timer(timer); });
  statements();
}

void Resources::require_markers(RmConnection& connection) {
  Resource& resource = *find(connection.name());
  if (resource.has_markers) return;
  within_server_wait(connection, [&] { connection.database().markers().require_table(); });
  resource.has_markers = true;
}

void Resources::erase_markers(const std::string& resource, std::span<const std::string> keys) {
  constexpr std::size_t keys_in_a_statement = 500;
  const std::shared_ptr<RmConnection> connection = find(resource)->borrow(Resource::Pool::coordinator);
  while (!keys.empty()) {
    const auto some = keys.first(std::min(keys.size(), keys_in_a_statement));
    within_server_wait(*connection, [&] { connection->database().markers().erase(some); });
    keys = keys.subspan(some.size());
  }
}

}  // namespace flextx::tm
