#pragma once

#include <atomic>
#include <cstdint>
#include <string>
#include <vector>

#include "rm_adapters/mysql/address.hpp"

namespace flextx::rm::mysql {

class Connection;

// The hosts of a URL, and the search for the primary among them.
//
// A search asks every host, because the first that takes writes may be an old primary that has come back. A
// host that has vanished would make that slow for each new connection. So the process remembers the primary,
// and searches again only when that one has restarted, is a primary no more, or does not answer.
class Hosts {
 public:
  explicit Hosts(const std::string& url);

  std::size_t size() const { return addresses_.size(); }
  bool are_several() const { return size() > 1; }
  const Address& operator[](std::size_t host) const { return addresses_.at(host); }
  // For one host, so that all of them together take no longer than one would.
  xa::Limits share_of(xa::Limits limits) const;

  // Throws XAER_RMFAIL unless exactly one of several hosts is a primary.
  void dial_primary(Connection& connection) const;
  // Whether the process has since found the primary on another host. Does no I/O.
  bool has_moved_from(std::size_t host) const { return are_several() && (*primary_ & host_mask) != host; }

 private:
  static constexpr std::uint64_t host_mask = 0xFF;

  static std::uint64_t run_of(const Connection& connection);
  std::string why_not(Connection& connection, std::size_t host) const;
  std::size_t search(const xa::Limits& limits, std::vector<std::string> reasons) const;

  std::string url_;
  std::vector<Address> addresses_;
  // What run_of() gave for the last primary that was found, or zero. Null for a single host.
  std::atomic<std::uint64_t>* primary_ = nullptr;
};

}  // namespace flextx::rm::mysql
