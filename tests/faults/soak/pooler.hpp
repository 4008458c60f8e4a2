#pragma once

#include <unistd.h>

#include <csignal>

#include "tests/support/postgres_pair.hpp"

namespace flextx::test {

// PgBouncer in transaction mode, as a host of the site, in front of a pair's primary.
class PoolerHost {
 public:
  static constexpr const char* host = "pgbouncer";

  PoolerHost(Site& site, const Scratch& shared, const PostgresPair& pair)
      : site_(site), shared_(shared), pair_(pair) {
    site_.add(host, {write_settings()}, "/usr/sbin/pgbouncer");
    site_.start(host);
  }

  static std::string url(const std::string& database) {
    return std::string("postgresql://flextx@") + host + ":6432/" + database;
  }

  // PgBouncer cannot find the primary by itself, so a failover manager does this.
  void follow_primary() const {
    write_settings();
    site_.signal(host, SIGHUP);
  }

 private:
  // The tellers have more connections than the pool, so they share its sessions. The waits are
  // short, like the tellers' own.
  std::string write_settings() const {
    const auto draft =
        shared_.write("pgbouncer.new", "[databases]\n* = host=" + pair_.primary() +
                                           " user=flextx password=" + PostgresPair::password + R"(
[pgbouncer]
listen_addr = 0.0.0.0
listen_port = 6432
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 10
max_client_conn = 500
log_connections = 0
log_disconnections = 0
dns_max_ttl = 1
dns_nxdomain_ttl = 1
server_connect_timeout = 2
server_login_retry = 1
tcp_keepidle = 3
tcp_keepintvl = 1
tcp_keepcnt = 3
tcp_user_timeout = 6000
)" + (geteuid() == 0 ? "user = nobody\n" : ""));
    // One that has just been started again may be reading the file.
    std::filesystem::rename(draft, shared_ / "pgbouncer.ini");
    return shared_ / "pgbouncer.ini";
  }

  Site& site_;
  const Scratch& shared_;
  const PostgresPair& pair_;
};

}  // namespace flextx::test
