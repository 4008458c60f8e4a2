#pragma once

#include <boost/algorithm/string/replace.hpp>
#include <deque>
#include <thread>

#include "tests/faults/soak/dealer.hpp"
#include "tests/support/mysql_pair.hpp"
#include "tests/support/proxy.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {

// A MysqlPair that a bank can live on, and the faults that befall it.
class MysqlHosts {
 public:
  MysqlHosts() {
    for (const std::size_t host : {0U, 1U}) {
      // As in docker/compose.yaml, so that a client that has vanished loses its locks.
      in_network_of(host,
                    {"--sysctl=net.ipv4.tcp_retries2=5", "--sysctl=net.ipv4.tcp_keepalive_time=3",
                     "--sysctl=net.ipv4.tcp_keepalive_intvl=1", "--sysctl=net.ipv4.tcp_keepalive_probes=3"},
                    {"true"});
      const Variable target("FLEXTX_TEST_MYSQL_URL", MysqlPair::url_at({pair_.port(host)}));
      relays_.emplace_back(Engine::mysql, Proxy::Rule(), sockets_ / std::to_string(host));
    }
    follow_primary();
  }

  // The administrator's. A Client knows only one host, so this is a link that moves at each failover.
  std::string url() const {
    return "mysql://flextx:throwaway@localhost/mysql?socket=" + (sockets_ / "primary").string();
  }

  // The user of inner_url() may then work in that database.
  void admit_to(const std::string& database) const {
    pair_.primary().query("GRANT ALL ON " + database + ".* TO app");
  }
  // With both hosts, for a container.
  std::string inner_url(const std::string& database) const {
    return boost::replace_last_copy(pair_.inner_url(), "/bank", "/" + database);
  }

  // The pair's servers are killed only for a failover.
  void inflict(const Fault& fault) {
    using enum Fault::Kind;
    const std::size_t host = fault.hits_standby ? pair_.replica_host() : pair_.primary_host();
    const bool cuts = fault.kind == cut || fault.kind == fail_over_after_vanishing;
    const bool fails_over = fault.kind != cut && fault.kind != pause;
    if (cuts) set_link(host, false);
    if (fault.kind == pause) docker({"pause", pair_.container(host)});
    if (fault.kind == fail_over_after_losing_standby) pair_.replica().query("STOP REPLICA IO_THREAD");
    std::this_thread::sleep_for(fault.length);
    if (fails_over) pair_.kill_primary();
    if (fault.kind == pause) docker({"unpause", pair_.container(host)});
    if (cuts) set_link(host, true);
    if (!fails_over) return;
    pair_.fail_over();
    follow_primary();
  }

 private:
  void follow_primary() const {
    std::filesystem::remove(sockets_ / "primary");
    std::filesystem::create_symlink(std::to_string(pair_.primary_host()), sockets_ / "primary");
  }

  void in_network_of(std::size_t host, const Words& options, const Words& command) const {
    docker(Words{"run", "--rm", "--network", "container:" + pair_.container(host)} + options +
           Words{required_variable("FLEXTX_TEST_IMAGE")} + command);
  }

  // Site::cut would cost the host its published port. The image has no `ip`, so Perl makes that program's
  // call, SIOCSIFFLAGS, with the flags for broadcast and multicast and, in the lowest bit, whether the link
  // is up.
  void set_link(std::size_t host, bool is_up) const {
    in_network_of(
        host, {"--cap-add=NET_ADMIN"},
        {"perl", "-e",
         "socket(S, 2, 2, 0); ioctl(S, 0x8914, $r = pack('a16 s x22', 'eth0', 0x1002 + shift)) or die $!",
         is_up ? "1" : "0"});
  }

  MysqlPair pair_{"mysql"};
  Scratch sockets_;
  std::deque<Proxy> relays_;
};

}  // namespace flextx::test
