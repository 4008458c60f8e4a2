// A MySQL or MariaDB primary and its semi-synchronous replica, each in a container on the test network.
#pragma once

#include <array>
#include <string>

#include "tests/support/client.hpp"

namespace flextx::test {

// The hosts are numbered 0 and 1, and 0 is the first primary. They keep their names and ports. Both have the
// database `bank`, and the settings that docs/mysql.md asks for. Failures are thrown as std::runtime_error.
class MysqlPair {
 public:
  // On the network, the hosts are called NAME-0 and NAME-1.
  explicit MysqlPair(std::string name = "pair");
  ~MysqlPair();
  MysqlPair(const MysqlPair&) = delete;
  MysqlPair& operator=(const MysqlPair&) = delete;

  bool is_mariadb() const { return is_mariadb_; }
  std::size_t primary_host() const { return primary_; }
  std::size_t replica_host() const { return 1 - primary_; }
  std::string container(std::size_t host) const { return network_ + "-" + alias(host); }
  // On loopback.
  unsigned port(std::size_t host) const { return ports_.at(host); }

  // With both hosts, as an application's user, who cannot write to a read-only server. The first is for
  // this machine, and the second for a container on the network.
  std::string url() const { return url_at({port(0), port(1)}); }
  std::string inner_url() const;
  static std::string url_at(const std::vector<unsigned>& ports, const std::string& user = "app");

  // As the administrator, whose name is flextx.
  Client connect(std::size_t host) const { return {Engine::mysql, url_at({port(host)}, "flextx")}; }
  Client primary() const { return connect(primary_host()); }
  Client replica() const { return connect(replica_host()); }

  // Kills the primary, promotes the replica, and rebuilds the lost host as the new replica.
  void fail_over();

  // The steps of that, for a test that goes between them or leaves one out.
  void kill_primary() const { kill(primary_); }
  // Has the replica apply all that it has received, and stop replicating.
  void drain_replica() const;
  // The replica becomes the primary, discards its relay log, and takes writes. It waits for no replica.
  void promote();
  // Whatever the other host was, it becomes a semi-synchronous replica. Nothing else may write meanwhile.
  void rebuild_replica() const;

  // Of SHOW REPLICA STATUS, START REPLICA and their like, and of the plugin's variables, in MySQL's words.
  std::string in_dialect(std::string sql) const;

 private:
  std::string alias(std::size_t host) const { return name_ + "-" + std::to_string(host); }
  void create();
  void remove() const;
  void shell(std::size_t host, const std::string& script) const;
  void start(std::size_t host) const;
  void kill(std::size_t host) const;
  void swap_roles();

  std::string name_;
  std::string network_;
  bool is_mariadb_ = false;
  std::array<unsigned, 2> ports_{};
  std::size_t primary_ = 0;
};

}  // namespace flextx::test
