#include "rm_adapters/mysql/hosts.hpp"

#include <map>

#include "base/text.hpp"
#include "rm_adapters/mysql/connection.hpp"
#include "rm_adapters/mysql/promotion.hpp"

namespace flextx::rm::mysql {
namespace {

constexpr std::size_t most_hosts = 16;

// The list only grows and takes no lock, so a fork or the end of the process may come at any time.
std::atomic<std::uint64_t>& primary_among(const std::string& hosts) {
  struct Entry {
    std::string hosts;
    Entry* next;
    std::atomic<std::uint64_t> primary = 0;
  };
  static std::atomic<Entry*> entries = nullptr;
  for (;;) {
    Entry* first = entries;
    for (Entry* entry = first; entry != nullptr; entry = entry->next) {
      if (entry->hosts == hosts) return entry->primary;
    }
    auto* const added = new Entry{hosts, first};
    if (entries.compare_exchange_strong(first, added)) return added->primary;
    delete added;
  }
}

}  // namespace

Hosts::Hosts(const std::string& url) : url_(url) {
  for (const std::string& one : split_by_host(url)) addresses_.emplace_back(one);
  if (!are_several()) return;
  if (size() > most_hosts) bad_url("the URL has too many hosts; name at most " + std::to_string(most_hosts));
  if (addresses_.front().has_socket()) bad_url("the URL has a socket and several hosts; keep one of the two");
  std::string names;
  for (const Address& address : addresses_) names += address.name() + ",";
  primary_ = &primary_among(names);
}

xa::Limits Hosts::share_of(xa::Limits limits) const {
  limits.server_wait = std::max(limits.server_wait / static_cast<int>(size()), base::Duration(1));
  return limits;
}

// The host, and which start of which server that is.
std::uint64_t Hosts::run_of(const Connection& connection) {
  const ConnectionId& id = connection.id();
  return (std::uint64_t{1} << 63U) | ((id.server_start ^ (id.server << 22U)) << 8U) | connection.host();
}

std::string Hosts::why_not(Connection& connection, std::size_t host) const {
  std::string reason;
  try {
    connection.dial(host);
    reason = why_not_primary(connection);
  } catch (const xa::Failure& failure) {
    if (failure.code() == xa::Code::invalid) throw;
    reason = "cannot be asked (" + std::string(failure.what()) + ")";
  }
  return reason.empty() ? "" : addresses_[host].name() + " " + reason;
}

// A host that has a reason already is not asked again.
std::size_t Hosts::search(const xa::Limits& limits, std::vector<std::string> reasons) const {
  std::map<std::string, std::size_t> primaries;  // by identity, since one server may have two names
  for (std::size_t host = 0; host < size(); ++host) {
    if (!reasons[host].empty()) continue;
    Connection probe(url_, limits);
    reasons[host] = why_not(probe, host);
    if (reasons[host].empty()) primaries.emplace(probe.identity(), host);
  }
  if (primaries.size() == 1) return primaries.begin()->second;
  if (primaries.empty())
    throw xa::Failure(xa::Code::rm_failed, "no host is the primary: " + base::join(reasons, "; "));
  std::vector<std::string> names;
  for (std::size_t host = 0; host < size(); ++host) {
    if (reasons[host].empty()) names.push_back(addresses_[host].name());
  }
  throw xa::Failure(xa::Code::rm_failed, "more than one host takes writes (" + base::join(names) +
                                             "); set read_only = ON on all but the primary");
}

void Hosts::dial_primary(Connection& connection) const {
  std::vector<std::string> reasons(size());
  if (const std::uint64_t known = *primary_; known != 0) {
    const std::size_t host = known & host_mask;
    reasons[host] = why_not(connection, host);
    if (reasons[host].empty() && run_of(connection) == known) return;
    connection.close();
  }
  const std::string reason = why_not(connection, search(connection.limits(), std::move(reasons)));
  if (!reason.empty()) throw xa::Failure(xa::Code::rm_failed, reason);
  *primary_ = run_of(connection);
}

}  // namespace flextx::rm::mysql
