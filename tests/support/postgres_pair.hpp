#pragma once

#include <array>
#include <string>

#include "tests/support/port.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {

// A PostgreSQL primary and its synchronous standby. Each is a container on the test servers' network, and a
// host that a Site can kill, pause and cut off.
class PostgresPair {
 public:
  PostgresPair();
  ~PostgresPair();
  PostgresPair(const PostgresPair&) = delete;
  PostgresPair& operator=(const PostgresPair&) = delete;

  // The hosts' names, which change places at each failover.
  const std::string& primary() const { return hosts_.at(primary_); }
  const std::string& standby() const { return hosts_.at(1 - primary_); }

  // The administrator's URLs, which lead to whichever is the primary. The first is for this process, and the
  // second for a container.
  std::string url(const std::string& database = "postgres") const;
  std::string inner_url(const std::string& database) const;
  Client connect(const std::string& database = "postgres") const;

  // The standby stops following, so the primary's commits wait.
  void lose_standby() const;
  // Kills the primary, unless it is dead already, and promotes the standby. A new standby then takes the lost
  // host's name, and has caught up when this returns.
  void fail_over();
  void await_standby() const;

  static constexpr const char* password = "throwaway";

 private:
  void create(std::size_t host, const std::string& preparation) const;
  void create_standby() const;
  void remove_both() const noexcept;
  Client connect_to(std::size_t host, const std::string& database = "postgres") const;

  const std::array<std::string, 2> hosts_{"postgres-a", "postgres-b"};
  const std::array<Port, 2> ports_;
  std::size_t primary_ = 0;
};

}  // namespace flextx::test
