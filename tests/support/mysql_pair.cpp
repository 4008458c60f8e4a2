#include "tests/support/mysql_pair.hpp"

#include <mysql.h>

#include <boost/algorithm/string/replace.hpp>

#include "tests/support/process.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {
namespace {

// A server starts read-only, so that one that comes back is never a second primary.
constexpr const char* pair_options =
    "--read-only --log-bin=binlog --relay-log=relay --sync-binlog=1 "
    "--binlog-format=ROW --innodb-buffer-pool-size=32M ";
constexpr const char* mariadb_pair_options =
    "--log-slave-updates --gtid-strict-mode --skip-slave-start --rpl-semi-sync-master-wait-point=AFTER_SYNC "
    "--rpl-semi-sync-master-timeout=4294967295";
constexpr const char* mysql_pair_options =
    "--gtid-mode=ON --enforce-gtid-consistency --skip-replica-start --replica-parallel-workers=1 "
    "--plugin-load-add=semisync_source.so --plugin-load-add=semisync_replica.so "
    "--loose-rpl-semi-sync-source-timeout=4294967295";

std::string replica_status(const Client& client, const std::string& column) {
  auto* const handle = static_cast<MYSQL*>(client.handle());
  if (mysql_query(handle, "SHOW REPLICA STATUS") != 0) throw std::runtime_error(mysql_error(handle));
  const std::shared_ptr<MYSQL_RES> result(mysql_store_result(handle), mysql_free_result);
  const MYSQL_ROW row = result ? mysql_fetch_row(result.get()) : nullptr;
  for (unsigned i = 0; row != nullptr && i < mysql_num_fields(result.get()); ++i) {
    if (mysql_fetch_field_direct(result.get(), i)->name == column) return row[i];
  }
  throw std::runtime_error("the replica's status has no " + column);
}

void await_pair(const std::string& what, const std::function<bool()>& condition) {
  if (!eventually(condition, 120s)) throw std::runtime_error("waited in vain for " + what);
}

}  // namespace

MysqlPair::MysqlPair(std::string name)
    : name_(std::move(name)), network_(required_variable("FLEXTX_TEST_NETWORK")) {
  try {
    create();
  } catch (const std::exception&) {
    remove();
    throw;
  }
}

MysqlPair::~MysqlPair() { remove(); }

// The servers are not their containers' first processes, so a host keeps its address when its server dies.
// The second host has the first one's volume, by way of which either can copy the other's data.
void MysqlPair::create() {
  for (const std::size_t host : {0U, 1U}) {
    docker(Words{"run", "--detach", "--init", "--name", container(host), "--network", network_,
                 "--network-alias", alias(host), "--publish", "127.0.0.1::3306"} +
           (host == 0 ? Words{"--volume", "/srv/mysql"} : Words{"--volumes-from", container(0)}) +
           Words{required_variable("FLEXTX_TEST_SERVERS_IMAGE"), "sleep", "infinity"});
    const std::string place = docker({"port", container(host), "3306"});
    ports_.at(host) = static_cast<unsigned>(std::stoul(place.substr(place.find(':') + 1)));
  }
  is_mariadb_ = run({"docker", "exec", container(0), "test", "-e", "/usr/sbin/mariadbd"}).status == 0;
  start(0);
  const Client first(Engine::mysql, "mysql://flextx:throwaway@127.0.0.1:" + std::to_string(port(0)));
  first.query("CREATE DATABASE bank");
  first.query("CREATE USER app IDENTIFIED BY 'throwaway'");
  first.query("GRANT ALL ON bank.* TO app");
  first.query("GRANT SELECT ON performance_schema.* TO app");
  first.query(is_mariadb_ ? "GRANT PROCESS, REPLICA MONITOR ON *.* TO app"
                          : "GRANT PROCESS, REPLICATION CLIENT, XA_RECOVER_ADMIN ON *.* TO app");
  rebuild_replica();
  first.query("SET GLOBAL read_only = OFF");
}

void MysqlPair::remove() const { run({"docker", "rm", "--force", "--volumes", container(1), container(0)}); }

std::string MysqlPair::inner_url() const {
  return "mysql://app:throwaway@" + alias(0) + ":3306," + alias(1) + ":3306/bank";
}

std::string MysqlPair::url_at(const std::vector<unsigned>& ports, const std::string& user) {
  std::string hosts;
  for (const unsigned port : ports)
    hosts += (hosts.empty() ? "127.0.0.1:" : ",127.0.0.1:") + std::to_string(port);
  return "mysql://" + user + ":throwaway@" + hosts + "/bank";
}

std::string MysqlPair::in_dialect(std::string sql) const {
  if (!is_mariadb_) return sql;
  boost::replace_all(sql, "_source_", "_master_");
  boost::replace_all(sql, "_replica_", "_slave_");
  return sql;
}

void MysqlPair::shell(std::size_t host, const std::string& script) const {
  docker({"exec", "--workdir", "/srv/mysql", container(host), "sh", "-ec",
          "me=" + std::to_string(host) + " other=" + std::to_string(1 - host) + "\n" + script});
}

void MysqlPair::start(std::size_t host) const {
  shell(host, std::string("export PASSWORD=throwaway MYSQL_OPTIONS=\"--server-id=$((me + 1)) ") +
                  pair_options + (is_mariadb_ ? mariadb_pair_options : mysql_pair_options) + R"("
    mkdir -p $me
    serve-mysql /srv/mysql/$me 0.0.0.0 3306 >$me.log 2>&1 &
    echo $! >$me.pid)");
  const std::string url = "mysql://flextx:throwaway@127.0.0.1:" + std::to_string(port(host));
  const auto answers = [&] {
    try {
      return Client(Engine::mysql, url).succeeds("DO 1");
    } catch (const std::runtime_error&) {
      return false;
    }
  };
  if (!eventually(answers, 120s)) shell(host, "tail -n 20 $me.log >&2; false");
}

void MysqlPair::kill(std::size_t host) const {
  shell(host, R"(
    [ -f $me.pid ] || exit 0
    kill -KILL $(cat $me.pid)
    while [ -d /proc/$(cat $me.pid) ]; do sleep 0.01; done
    rm $me.pid)");
}

void MysqlPair::drain_replica() const {
  const Client follower = replica();
  // MariaDB discards its relay log if the applier is started while both threads are stopped.
  follower.query("START REPLICA SQL_THREAD");
  follower.query("STOP REPLICA IO_THREAD");
  await_pair("the replica to apply its relay log", [&] {
    if (!is_mariadb_) {
      return follower.number(
                 "SELECT GTID_SUBSET(received_transaction_set, @@gtid_executed) "
                 "FROM performance_schema.replication_connection_status") == 1;
    }
    const std::string received = replica_status(follower, "Gtid_IO_Pos");
    return follower.number("SELECT MASTER_GTID_WAIT('" + received + "', 0.1)") == 0;
  });
  follower.query("STOP REPLICA");
}

void MysqlPair::swap_roles() {
  const Client follower = replica();
  follower.query("STOP REPLICA");
  follower.query("RESET REPLICA ALL");
  primary_ = replica_host();
}

void MysqlPair::promote() {
  swap_roles();
  primary().query("SET GLOBAL read_only = OFF");
}

// A copy of a stopped process's files is what a crash would leave, and so has the prepared branches, which a
// dump would lack.
void MysqlPair::rebuild_replica() const {
  kill(replica_host());
  const Client leader = primary();
  leader.query("FLUSH LOCAL ENGINE LOGS");
  leader.query("FLUSH LOCAL BINARY LOGS");
  shell(primary_, R"(
    rm -rf $other
    kill -STOP $(cat $me.pid)
    while grep -qs '^State:.[^T]' /proc/$(cat $me.pid)/task/*/status; do sleep 0.01; done
    cp -a $me $other
    kill -CONT $(cat $me.pid)
    rm -f $other/data/auto.cnf)");
  start(replica_host());

  leader.query(in_dialect("SET GLOBAL rpl_semi_sync_source_enabled = ON"));
  const Client follower = replica();
  follower.query(in_dialect("SET GLOBAL rpl_semi_sync_replica_enabled = ON"));
  if (is_mariadb_) follower.query("SET GLOBAL gtid_slave_pos = @@gtid_binlog_pos");
  follower.query(is_mariadb_
                     ? "CHANGE MASTER TO MASTER_USER = 'flextx', MASTER_PASSWORD = 'throwaway', "
                       "MASTER_USE_GTID = slave_pos, MASTER_SSL = 0, MASTER_CONNECT_RETRY = 1, "
                       "MASTER_HOST = '" +
                           alias(primary_) + "'"
                     : "CHANGE REPLICATION SOURCE TO SOURCE_USER = 'flextx', SOURCE_PASSWORD = "
                       "'throwaway', SOURCE_AUTO_POSITION = 1, SOURCE_SSL = 0, GET_SOURCE_PUBLIC_KEY = 1, "
                       "SOURCE_CONNECT_RETRY = 1, SOURCE_HOST = '" +
                           alias(primary_) + "'");
  follower.query("START REPLICA");
  const auto status = [&](const std::string& name) {
    return leader.query(in_dialect("SHOW GLOBAL STATUS LIKE 'Rpl_semi_sync_source_" + name + "'"))
        .at(0)
        .at(1);
  };
  await_pair("the replica to connect", [&] { return status("clients") != "0" && status("status") == "ON"; });
}

// The new primary takes no write until it has a replica, so that the next failover loses nothing either.
void MysqlPair::fail_over() {
  kill_primary();
  drain_replica();
  swap_roles();
  rebuild_replica();
  primary().query("SET GLOBAL read_only = OFF");
}

}  // namespace flextx::test
