#include "tests/support/postgres_pair.hpp"

namespace flextx::test {
namespace {

std::string pair_url(const std::string& places, const std::string& database) {
  return std::string("postgresql://flextx:") + PostgresPair::password + "@" + places + "/" + database +
         "?target_session_attrs=read-write";
}

// A server that is starting refuses connections, which only means "not yet".
void await_postgres(const std::string& what, const std::function<bool()>& condition) {
  std::string refusal;
  const auto holds = [&] {
    try {
      return condition();
    } catch (const std::runtime_error& error) {
      refusal = error.what();
      return false;
    }
  };
  if (!eventually(holds, 240s)) throw std::runtime_error("waited in vain for " + what + ": " + refusal);
}

}  // namespace

PostgresPair::PostgresPair() {
  try {
    create(primary_, "");
    const Client first = connect();
    // A standby that was away needs the log from where it stopped.
    first.query("ALTER SYSTEM SET wal_keep_size = '64MB'");
    first.query("ALTER SYSTEM SET wal_retrieve_retry_interval = '200ms'");
    first.query("ALTER SYSTEM SET wal_receiver_timeout = '3s'");
    first.query("ALTER SYSTEM SET synchronous_standby_names = '*'");
    first.query("SELECT pg_reload_conf()");
    create_standby();
  } catch (const std::exception&) {
    remove_both();
    throw;
  }
}

PostgresPair::~PostgresPair() { remove_both(); }

void PostgresPair::remove_both() const noexcept {
  try {
    run({"docker", "rm", "--force", "--volumes", container_of(hosts_[0]), container_of(hosts_[1])});
  } catch (const std::exception&) {  // Ignored: scripts/servers removes what is left on its network.
  }
}

std::string PostgresPair::url(const std::string& database) const {
  return pair_url(ports_[0].endpoint() + "," + ports_[1].endpoint(), database);
}

std::string PostgresPair::inner_url(const std::string& database) const {
  return pair_url(hosts_[0] + "," + hosts_[1], database);
}

Client PostgresPair::connect(const std::string& database) const { return connect_to(primary_, database); }

Client PostgresPair::connect_to(std::size_t host, const std::string& database) const {
  return {Engine::postgres,
          pair_url(ports_.at(host).endpoint(), database) + "&target_session_attrs=any&connect_timeout=10"};
}

void PostgresPair::lose_standby() const {
  const Client follower = connect_to(1 - primary_);
  follower.query("ALTER SYSTEM SET primary_conninfo = ''");
  follower.query("SELECT pg_reload_conf()");
}

void PostgresPair::fail_over() {
  docker({"rm", "--force", "--volumes", container_of(primary())});
  primary_ = 1 - primary_;
  await_postgres("the promotion of " + primary(), [&] {
    return connect().query("SELECT CASE WHEN pg_is_in_recovery() THEN pg_promote() ELSE true END") ==
           Rows{{"t"}};
  });
  create_standby();
}

// The primary remembers a standby that has vanished for a while, so the standby is asked too.
void PostgresPair::await_standby() const {
  await_postgres(standby() + " to catch up", [&] {
    const std::string written = connect().query("SELECT pg_current_wal_flush_lsn()").at(0).at(0);
    const Client follower = connect_to(1 - primary_);
    return follower.query("SELECT status FROM pg_stat_wal_receiver") == Rows{{"streaming"}} &&
           eventually(
               [&] {
                 return follower.query("SELECT pg_last_wal_receive_lsn() >= '" + written + "'") ==
                        Rows{{"t"}};
               },
               2s) &&
           !connect().query("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'").empty();
  });
}

// The preparation runs only once, since a container that was killed starts again with its data. The server
// gives up on a vanished client as soon as those of docker/compose.yaml do.
void PostgresPair::create(std::size_t host, const std::string& preparation) const {
  docker(Words{"run", "--detach", "--name", container_of(hosts_.at(host)), "--network-alias", hosts_.at(host),
               "--publish", ports_.at(host).endpoint() + ":5432", "--env",
               std::string("PASSWORD=") + password, "--env", std::string("PGPASSWORD=") + password,
               "--sysctl", "net.ipv4.tcp_retries2=5", "--volume", "/srv/postgres"} +
         network_options() +
         Words{required_variable("FLEXTX_TEST_SERVERS_IMAGE"), "sh", "-ec",
               "if [ ! -d /srv/postgres/data ]; then :; " + preparation +
                   " fi; exec serve-postgres /srv/postgres 0.0.0.0 5432"});
  await_postgres(hosts_.at(host) + " to start", [&] { return connect_to(host).succeeds("SELECT 1"); });
}

void PostgresPair::create_standby() const {
  create(1 - primary_,
         "pg_basebackup -h " + primary() + " -U flextx -D /srv/postgres/data -R -c fast --no-sync;");
  await_standby();
}

}  // namespace flextx::test
