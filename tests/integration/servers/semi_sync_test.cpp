// A commit that a server shows may not have reached its semi-synchronous replica.
#include <flextx/flextx.h>
#include <sys/socket.h>

#include <atomic>
#include <future>

#include "base/bytes.hpp"
#include "rm_adapters/common/socket.hpp"
#include "tests/conformance/other_manager.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

Rows administer(const std::string& sql) {
  return Client(Engine::mysql, server_url(Engine::mysql)).query(sql);
}

std::string semi_sync(const std::string& name) {
  return (is_mariadb() ? "rpl_semi_sync_master_" : "rpl_semi_sync_source_") + name;
}

bool status_becomes(const std::string& name, const std::string& value) {
  const std::string sql = "SHOW GLOBAL STATUS LIKE '" + semi_sync(name) + "'";
  return eventually([&] { return administer(sql).at(0).at(1) == value; });
}

// Gives the server what semi-synchronous replication takes: MariaDB a binary log, and MySQL the plugin.
struct Primary {
  Primary() {
    change("CREATE DATABASE IF NOT EXISTS keep_binary_log",
           "INSTALL PLUGIN rpl_semi_sync_source SONAME 'semisync_source.so'");
  }
  ~Primary() {
    CHECK_NOTHROW(change("DROP DATABASE keep_binary_log", "UNINSTALL PLUGIN rpl_semi_sync_source"));
  }

  static void change(const char* on_mariadb, const char* on_mysql) {
    administer(is_mariadb() ? on_mariadb : on_mysql);
    if (is_mariadb()) restart_server(Engine::mysql);
  }
};

// Reads the server's binary log as a replica does, and acknowledges it unless it is stalled.
class Acknowledger {
 public:
  Acknowledger() {
    client_.query(
        "SET @rpl_semi_sync_slave = 1, @rpl_semi_sync_replica = 1, @mariadb_slave_capability = 4, "
        "@master_binlog_checksum = @@binlog_checksum, @source_binlog_checksum = @@binlog_checksum");
    const auto last = client_.query("SHOW BINARY LOGS").back();
    file_ = last[0];
    const auto position = static_cast<std::uint32_t>(std::stoul(last[1]));
    send(base::Encoder().u8(COM_BINLOG_DUMP).u32(position).u8(0).u8(0).u32(4242).raw(file_).take());
    reader_ = std::async(std::launch::async, [this] { read_events(); });
    REQUIRE(status_becomes("clients", "1"));
  }
  ~Acknowledger() {
    shutdown(socket_, SHUT_RDWR);
    Client(Engine::mysql, server_url(Engine::mysql)).succeeds("KILL " + id_);
  }

  void stall() { is_stalled_ = true; }
  void resume() {
    is_stalled_ = false;
    acknowledge();
    REQUIRE(status_becomes("status", "ON"));
  }

 private:
  void send(const std::string& payload) const {
    const std::string packet =
        base::Encoder().u32(static_cast<std::uint32_t>(payload.size())).raw(payload).take();
    ::send(socket_, packet.data(), packet.size(), MSG_NOSIGNAL);
  }

  bool receive(std::string& bytes, std::size_t size) const {
    bytes.resize(size);
    for (std::size_t have = 0; have < size;) {
      rm::wait_for(socket_, POLLIN, base::deadline_in(1h));
      const ssize_t count = recv(socket_, bytes.data() + have, size - have, 0);
      if (count <= 0) return false;
      have += static_cast<std::size_t>(count);
    }
    return true;
  }

  // After a status and a magic byte, a flag asks for an answer. The event's header has the position of its
  // end.
  void read_events() {
    for (std::string bytes; receive(bytes, 4) && receive(bytes, base::Decoder(bytes).u32() & 0xFF'FFFFU);) {
      if (bytes.size() < 22 || bytes[2] != 1) continue;
      position_ = base::Decoder(std::string_view(bytes).substr(16)).u32();
      if (!is_stalled_) acknowledge();
    }
  }

  void acknowledge() const { send(base::Encoder().u8(0xEF).u64(position_).raw(file_).take()); }

  Client client_{Engine::mysql, server_url(Engine::mysql)};
  std::string id_ = connection_id(Engine::mysql, client_);
  int socket_ = static_cast<MYSQL*>(client_.handle())->net.fd;
  std::string file_;
  std::atomic<std::uint32_t> position_ = 0;
  std::atomic<bool> is_stalled_ = false;
  std::future<void> reader_;
};

// Ends the wait of the one commit that the stalled replica holds up. Only MariaDB lets it be killed.
std::future<void> kill_wait() {
  return std::async(std::launch::async, [] {
    if (!status_becomes("wait_sessions", "1")) throw std::runtime_error("no commit waits for the replica");
    const Rows waiting = administer("SELECT id FROM information_schema.processlist WHERE info LIKE 'XA %'");
    administer("KILL QUERY " + waiting.at(0).at(0));
  });
}

struct Replicated {
  // Makes the replica stop, and the next wait for it end without an answer.
  void stall(bool kills) {
    replica.stall();
    if (kills) {
      killer = kill_wait();
    } else {
      impatience.emplace(Engine::mysql, semi_sync("timeout"), "100");
    }
  }
  void resume() {
    if (killer.valid()) killer.get();
    impatience.reset();
    replica.resume();
  }

  Setting patience{Engine::mysql, semi_sync("timeout"), "60000"};
  Setting enabled{Engine::mysql, semi_sync("enabled"), "1"};
  Acknowledger replica;
  std::optional<Setting> impatience;
  std::future<void> killer;
};

void check_decision_is_kept(Replicated& server, bool kills) {
  Bank bank(both_servers);
  const User user(bank[Engine::mysql]);
  bank[Engine::mysql].query("GRANT PROCESS ON *.* TO " + user.name());
  reroute(bank, Engine::mysql, user.url(),
          HookedResource::config() + "[timeouts]\ndelivery = \"0s\"\nserver = \"3s\"\n");
  {
    const HookedResource other(between_phases(bank, [&] { server.stall(kills); }));
    begin_with_deposit(bank);
    CHECK(tx_commit() == TX_OK);
    CHECK(tx_close() == TX_OK);
  }
  CHECK(bank.balances() == bank.everywhere(105));
  const Ran early = run_cli({"recover"});
  if (!kills) CHECK_THAT(early.output, has("semi-synchronous replica"));
  CHECK(bank.run_files() == 1);
  server.resume();
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && bank.run_files() == 0; }));
}

void check_no_success(Replicated& server, bool kills, const std::vector<Engine>& engines, int result) {
  const Bank bank(engines, "[timeouts]\ndelivery = \"1s\"\n");
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  begin_with_deposit(bank);
  server.stall(kills);
  const int committed = tx_commit();
  const std::string reason = flextx_last_error();
  server.resume();
  CHECK(committed == result);
  CHECK_THAT(reason, has("semi-synchronous replica"));
  CHECK(tx_close() == TX_OK);
  CHECK(eventually([&] { return bank.prepared_count() == 0 || (run_cli({"recover"}), false); }));
  CHECK(bank.balances() == bank.everywhere(result == TX_ROLLBACK ? 105 : 110));
}

void check_prepare(Replicated& server) {
  std::optional<Setting> wait_point;
  if (is_mariadb()) {
    const Bank bank({Engine::mysql});
    CHECK_THAT(run_cli({"doctor"}).output, has("rpl_semi_sync_master_wait_point = AFTER_SYNC"));
    wait_point.emplace(Engine::mysql, semi_sync("wait_point"), "AFTER_SYNC");
  }
  // flextx cannot ask about a prepare on a MySQL connection that keeps the branch.
  const auto detaching =
      is_mariadb() ? nullptr : std::make_unique<Setting>(Engine::mysql, "xa_detach_on_prepare", "1");
  check_no_success(server, false, both_servers, TX_ROLLBACK);
}

// It forgets its decision on XA_OK or XAER_NOTA, and when a scan lacks the branch.
void check_other_manager_keeps_decision(Replicated& server) {
  const Ledger ledger(Engine::mysql);
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  const xa::Xid xid = rm.prepared(1);
  REQUIRE(rm.close() == XA_OK);
  REQUIRE(rm.open() == XA_OK);
  const auto commit = [&] {
    int result = XA_RETRY;
    CHECK(eventually([&] { return rm.open() == XA_OK && (result = rm.commit(xid)) != XA_RETRY; }));
    return result;
  };
  server.stall(false);
  CHECK(commit() == XAER_RMFAIL);
  CHECK(ledger.has_row(1));
  CHECK(commit() == XAER_RMFAIL);
  REQUIRE(rm.open() == XA_OK);
  CHECK_THROWS_WITH(rm.recover(), has("semi-synchronous replica is not known to have the work"));
  server.resume();
  CHECK(commit() == XAER_NOTA);
  CHECK(rm.recover().empty());

  // The wait for the replica must not commit the application's own work.
  rm.client().query("BEGIN");
  rm.insert(2);
  CHECK(rm.commit(xid) == XA_RETRY);
  CHECK_THROWS_WITH(rm.recover(), has("a local transaction is open"));
  rm.client().query("ROLLBACK");
  CHECK_FALSE(ledger.has_row(2));
}

// The administrator has chosen that by setting a timeout.
void check_commits_go_on(Replicated& server) {
  const Bank bank(both_servers);
  server.stall(false);
  bank.databases().back().query("INSERT INTO transfers VALUES (1)");
  REQUIRE(status_becomes("status", "OFF"));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
  server.resume();
}

// One case, since giving MariaDB a binary log restarts it.
TEST_CASE("work that a semi-synchronous replica has not acknowledged is not taken for done") {
  const Primary primary;
  Replicated server;
  for (const bool kills : {false, true}) {
    if (kills && !is_mariadb()) continue;
    CAPTURE(kills);
    check_decision_is_kept(server, kills);
    check_no_success(server, kills, {Engine::mysql}, TX_HAZARD);
  }
  check_prepare(server);
  check_other_manager_keeps_decision(server);
  check_commits_go_on(server);
}

}  // namespace
}  // namespace flextx::test
