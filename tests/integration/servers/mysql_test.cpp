#include <flextx/flextx.h>
#include <sys/wait.h>

#include <future>
#include <set>

#include "base/bytes.hpp"
#include "rm_adapters/adapters.hpp"
#include "rm_adapters/mysql/connection.hpp"
#include "rm_adapters/mysql/prepare_token.hpp"
#include "tests/integration/servers/client_library.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/port.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

using namespace std::string_literals;
using Balances = std::vector<std::int64_t>;

constexpr Engine mysql = Engine::mysql;

void run_on_mysql(const std::string& sql) { Client::enlisted(mysql).query(sql); }

// Otherwise a prepared branch stays with its connection, as on MariaDB.
bool detaches_on_prepare() {
  return !is_mariadb() && Client(mysql, server_url(mysql)).number("SELECT @@xa_detach_on_prepare") == 1;
}

// As a backup does, until the client unlocks its tables or ends.
void block_commits(const Client& backup) { backup.query("FLUSH TABLES WITH READ LOCK"); }

// InnoDB's list of transactions can be too old to prove anything, and then a later recovery has to.
bool log_drains(const Bank& bank) {
  return eventually([&] { return run_cli({"recover"}).status == 0 && bank.run_files() == 0; });
}

// Does as a connection pool might: resets the connection that holds the prepared branch, and keeps it open
// out of reach. MariaDB then acknowledges XA COMMIT from any other, every time, and commits nothing.
Proxy::Rule reset_in_place_of_commit() {
  return [done = false](std::string& request) mutable {
    if (const std::size_t at = request.find("KILL"); at != std::string::npos) request.replace(at, 4, "FAIL");
    if (request.find("XA COMMIT") == std::string::npos || std::exchange(done, true))
      return Proxy::Action::pass;
    request = "\1\0\0\0"s + static_cast<char>(COM_RESET_CONNECTION);
    return Proxy::Action::abandon;
  };
}

TEST_CASE("a commit that MariaDB acknowledges without making stays in the log and is made after a restart") {
  const bool has_process = GENERATE(true, false);
  CAPTURE(has_process);
  Bank bank(both_servers);
  const User user(bank[mysql]);
  if (has_process) bank[mysql].query("GRANT PROCESS ON *.* TO " + user.name());
  const auto check_decision_is_kept = [&] {
    // MySQL lets go of the branch in good order, and makes the commit.
    if (!is_mariadb()) {
      CHECK(eventually(
          [&] { return run_cli({"recover"}).status == 0 && bank.balances() == bank.everywhere(105); }));
      return;
    }
    CHECK_THAT(run_cli({"recover"}).output, has("stays in the log"));
    CHECK(bank.run_files() == 1);
    CHECK(bank.prepared_count() == 0);
    CHECK(bank.balances() == Balances{105, 100});
  };
  {
    const Proxy pool(mysql, reset_in_place_of_commit());
    reroute(bank, mysql, user.url_at(pool.port()));
    begin_with_deposit(bank);
    CHECK(tx_commit() == TX_OK);
    CHECK(tx_close() == TX_OK);
    check_decision_is_kept();
  }
  reroute(bank, mysql, user.url());
  check_decision_is_kept();

  restart_server(mysql);
  CHECK(bank.prepared_count() == (is_mariadb() ? 1 : 0));
  CHECK(log_drains(bank));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("with PROCESS a commit that recovery delivers is proven without a restart") {
  Bank bank(both_servers);
  leave_undelivered(bank, mysql);
  CHECK(log_drains(bank));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("without PROCESS a commit that recovery delivers is kept until the server restarts") {
  Bank bank(both_servers);
  const User user(bank[mysql]);
  leave_undelivered(bank, mysql);
  reroute(bank, mysql, user.url());
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
  // A branch that has no connection cannot be lost with one.
  if (!detaches_on_prepare()) CHECK(bank.run_files() == 1);
  restart_server(mysql);
  CHECK(log_drains(bank));
}

// A time that wavered would pass for a restart, and so for proof of a commit.
TEST_CASE("every connection computes the same start time for the server") {
  const auto start_time = [] {
    rm::mysql::Connection connection(server_url(mysql), {});
    connection.open();
    return connection.id().server_start;
  };
  const auto now = [] { return Client(mysql, server_url(mysql)).number("SELECT UNIX_TIMESTAMP()"); };
  const std::int64_t last_second = now() + 2;
  std::set<std::uint64_t> seen;
  for (int count = 0; count < 300 || now() < last_second; ++count) seen.insert(start_time());
  REQUIRE(seen.size() == 1);
  CHECK(*seen.begin() > 0);
}

TEST_CASE("a branch whose old connection lingers on the server is taken from it and committed") {
  Bank bank(both_servers);
  const Proxy proxy(mysql, [done = false](std::string& request) mutable {
    const std::size_t at = request.find("XA COMMIT");
    if (at == std::string::npos || std::exchange(done, true)) return Proxy::Action::pass;
    request.replace(at, 2, "NO");
    return Proxy::Action::abandon;
  });
  reroute(bank, mysql, bank[mysql].url_at(proxy.port()));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(eventually([&] { return bank.balances() == bank.everywhere(105); }));
  CHECK(tx_close() == TX_OK);
  CHECK(log_drains(bank));
}

TEST_CASE("an undecided branch whose connection outlasts its application is reported until it ends") {
  const auto holding = is_mariadb() ? nullptr : std::make_unique<Setting>(mysql, "xa_detach_on_prepare", "0");
  Bank bank({mysql});
  const Proxy proxy(mysql, Proxy::at("XA PREPARE", Proxy::Action::abandon));
  reroute(bank, mysql, bank[mysql].url_at(proxy.port()), HookedResource::config());
  Process application([&] {
    const HookedResource fuse(HookedResource::die_at("prepare"));
    begin_with_deposit(bank);
    return tx_commit();
  });
  REQUIRE(application.wait() == killed);
  REQUIRE(eventually([&] { return bank.prepared_count() == 1; }));
  const Ran held = run_cli({"recover"});
  CHECK(held.status == 3);
  CHECK_THAT(held.output, has("still holds it"));

  const Client admin(mysql, server_url(mysql));
  const std::string connections =
      "SELECT id FROM information_schema.processlist WHERE db = '" + bank[mysql].name() + "'";
  for (const auto& row : admin.query(connections)) admin.succeeds("KILL " + row[0]);
  REQUIRE(eventually([&] { return admin.query(connections).empty(); }));
  CHECK(run_cli({"recover"}).status == 0);
  CHECK_FALSE(is_locked(bank[mysql]));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("recovery does not take another server that lacks the branch for proof of its commit") {
  Bank bank(both_servers);
  leave_undelivered(bank, mysql);
  {
    // It has another server_id and start time, and lists nothing.
    const Setting id(mysql, "server_id", "4242");
    const Proxy replica(mysql, [](std::string& request) {
      for (const auto& [asked, instead] : {std::pair{"XA RECOVER"s, "DO 1234567"},
                                           {"UNIX_TIMESTAMP()"s, "2000000000000000"},
                                           {"@@server_uuid"s, "'another one'"}}) {
        if (const std::size_t at = request.find(asked); at != std::string::npos)
          request.replace(at, asked.size(), instead);
      }
      return Proxy::Action::pass;
    });
    reroute(bank, mysql, bank[mysql].url_at(replica.port()), "[timeouts]\ndelivery = \"0s\"\n");
    const Ran misled = run_cli({"recover"});
    CHECK(misled.status == 3);
    CHECK_THAT(misled.output, has("prepared on another server"));
  }
  reroute(bank, mysql, bank[mysql].url());
  CHECK(log_drains(bank));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("each form of MySQL's prepare token opens and begins as release 1.0 reads it") {
  using rm::mysql::PrepareToken;
  const std::string stored = read_file(FLEXTX_SOURCE_DIR "/tests/fixtures/v1/mysql.prepare_token");
  const PrepareToken whole{{1'800'000'000, 7, 4242, 99}, rm::mysql::Position{"0-1", 12345, 257, 258}};
  CHECK(whole.encode() == stored);
  CHECK(PrepareToken::decode(stored).owner == whole.owner);
  CHECK(PrepareToken::decode(stored).position == whole.position);

  const std::string oldest = base::Encoder().u64(1'800'000'000).u64(7).u64(4242).take();
  CHECK(stored.starts_with(oldest));
  CHECK((PrepareToken::decode(oldest).owner == rm::mysql::ConnectionId{1'800'000'000, 7, 4242, 0}));
  const std::string without_position = base::Encoder().raw(oldest).u64(99).take();
  for (const std::string& token : {without_position, without_position + "\x02 of a later release"}) {
    CHECK(PrepareToken::decode(token).owner == whole.owner);
    CHECK_FALSE(PrepareToken::decode(token).position);
  }
}

TEST_CASE("a MySQL URL with several hosts passes over one that is down and may name a server twice") {
  Bank bank({mysql});
  const Port dead;
  const Proxy alias(mysql);
  std::string url = bank[mysql].url();
  url.insert(url.find('@') + 1, dead.endpoint() + ",127.0.0.1:" + std::to_string(alias.port()) + ",");
  reroute(bank, mysql, url);
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
  const Ran doctor = run_cli({"doctor"});
  CHECK(doctor.status == 1);
  CHECK_THAT(doctor.output, has(dead.endpoint() + ": it cannot be asked"));

  const User user(bank[mysql]);
  std::string unprivileged = user.url();
  unprivileged.insert(unprivileged.find('@') + 1, dead.endpoint() + ",");
  CHECK_THROWS_WITH(rm::mysql::Connection(unprivileged, {}).open(),
                    has("no host is the primary") && has("whether it is a replica (GRANT REPLICA"));
}

TEST_CASE("a MySQL URL's list of hosts is split or refused by name") {
  CHECK(rm::split_by_host("mysql://u:p,w@a:1,[::1]:2,c/d?ssl-ca=x,y") ==
        std::vector<std::string>{"mysql://u:p,w@a:1/d?ssl-ca=x,y", "mysql://u:p,w@[::1]:2/d?ssl-ca=x,y",
                                 "mysql://u:p,w@c/d?ssl-ca=x,y"});
  const auto [rest, problem] = GENERATE(table<std::string, std::string>({
      {"@a,/d", "one without a name"},
      {"@a,:3306/d", "one without a name"},
      {"@a:1,b:70000/d", "port is out of range"},
      {"@a,b/d?socket=/s", "a socket and several hosts"},
      {"@a,b,c,d,e,f,g,h,i,j,k,l,m,n,o,p,q/d", "at most 16"},
      {",1/x@a,b/d", "percent-encode"},
  }));
  CHECK_THROWS_WITH(rm::mysql::Hosts("mysql://u:s3cret" + rest), has(problem) && !has("s3cret"));
}

TEST_CASE("a MariaDB branch that changed no row is not taken for a heuristic rollback") {
  Bank bank(both_servers);
  leave_undelivered(bank, mysql, [](const Bank&) {
    REQUIRE(tx_open() == TX_OK);
    REQUIRE(tx_begin() == TX_OK);
    Client::enlisted(Engine::postgres).query(Bank::deposit_sql(5));
    run_on_mysql(Bank::deposit_sql(0));
  });
  CHECK(log_drains(bank));
  CHECK(bank.prepared_count() == 0);
}

TEST_CASE("an XA PREPARE that completes after its application has died is rolled back by a later recovery") {
  Bank bank(both_servers, "[timeouts]\nlock = \"5m\"\nserver = \"5m\"\n");
  const Client backup = bank[mysql].connect();
  Process application([&] {
    begin_with_deposit(bank);
    raise(SIGSTOP);
    return tx_commit();
  });
  siginfo_t stopped{};
  REQUIRE(waitid(P_PID, static_cast<id_t>(application.id()), &stopped, WSTOPPED) == 0);
  block_commits(backup);
  kill(application.id(), SIGCONT);
  const std::string preparing = "SELECT 1 FROM information_schema.processlist WHERE info LIKE 'XA PREPARE%'";
  REQUIRE(eventually([&] { return !bank[mysql].query(preparing).empty(); }));
  application.kill();
  CHECK(run_cli({"recover"}).status == 0);

  // The server looks once a second whether a waiting client is still there, so it may give up instead.
  backup.query("UNLOCK TABLES");
  REQUIRE(eventually([&] { return bank[mysql].query(preparing).empty(); }));
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && !is_locked(bank[mysql]); }));
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a rolled-back branch that a crash brings back is rolled back again") {
  Bank bank({mysql}, HookedResource::config());
  HookedResource objector(between_phases(bank, [] {}, XA_RBOTHER));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_ROLLBACK);
  objector.set_hook({});
  restart_server(mysql);
  REQUIRE(tx_begin() == TX_OK);
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  bank.deposit(1);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a commit that a read-only server refuses is delivered when it takes writes again") {
  Bank bank(both_servers);
  const User user(bank[mysql]);
  reroute(bank, mysql, user.url(), HookedResource::config() + "[timeouts]\ndelivery = \"100ms\"\n");
  std::optional<Setting> read_only;
  const HookedResource other(between_phases(bank, [&] { read_only.emplace(mysql, "read_only", "1"); }));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  // MySQL takes it all the same.
  CHECK(bank.balances() == Balances{105, is_mariadb() ? 100 : 105});
  read_only.reset();
  CHECK(eventually([&] { return bank.balances() == bank.everywhere(105); }));
}

TEST_CASE("a prepare or a one-phase commit that MariaDB refuses is a plain rollback") {
  // A read-only server refuses a one-phase commit and the rollback after it, but not a prepare.
  const auto [engines, for_backup] =
      GENERATE(std::pair{std::vector{mysql}, false}, std::pair{std::vector{mysql}, true},
               std::pair{both_servers, true});
  CAPTURE(engines, for_backup);
  Bank bank(engines);
  const User user(bank[mysql]);
  reroute(bank, mysql, user.url());
  begin_with_deposit(bank);
  const Client backup = bank[mysql].connect();
  std::optional<Setting> read_only;
  if (for_backup) {
    run_on_mysql("SET lock_wait_timeout = 0");
    block_commits(backup);
  } else {
    read_only.emplace(mysql, "read_only", "1");
  }
  CHECK(tx_commit() == TX_ROLLBACK);
  backup.query("UNLOCK TABLES");
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank.prepared_count() == 0);
  CHECK(eventually([&] { return !is_locked(bank[mysql]); }));
  CHECK(tx_begin() == TX_OK);
}

TEST_CASE("a row that has changed since MariaDB's snapshot is a conflict that can be tried again") {
  const bool used_this_copy = GENERATE(true, false);
  Bank bank(both_servers);
  // MySQL has no such setting, and updates the newest version of the row.
  const auto strict =
      is_mariadb() ? std::make_unique<Setting>(mysql, "innodb_snapshot_isolation", "1") : nullptr;
  Manager manager;
  int attempts = 0;
  manager.transact([&](Transaction& transaction) {
    transaction.execute("postgres", Bank::deposit_sql(1));
    transaction.execute("mysql", "SELECT * FROM accounts");
    if (++attempts == 1) bank[mysql].query(Bank::deposit_sql(10));
    used_this_copy ? void(mysql_query(transaction.mysql("mysql"), Bank::deposit_sql(1).c_str()))
                   : void(transaction.execute("mysql", Bank::deposit_sql(1)));
  });
  CHECK(attempts == (is_mariadb() ? 2 : 1));
  CHECK(bank.balances() == Balances{101, 111});
}

TEST_CASE("the victim of a deadlock within MariaDB rolls back everywhere and its connection works again") {
  Bank bank(both_servers);
  begin_with_deposit(bank);
  // InnoDB gives up the transaction that has changed less.
  const Client heavier = bank[mysql].connect();
  heavier.query("BEGIN");
  heavier.query("UPDATE accounts SET balance = 0 WHERE id > 1");
  auto waiting = std::async(std::launch::async, [&] { return heavier.succeeds(Bank::deposit_sql(1)); });
  REQUIRE(await_lock_waits(bank[mysql]));
  CHECK_THROWS_WITH(run_on_mysql(Bank::deposit_sql(1, 2)), has("Deadlock"));
  CHECK_FALSE(Client::enlisted(mysql).succeeds("INSERT INTO transfers VALUES (1)"));
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(waiting.get());
  heavier.query("ROLLBACK");
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("MariaDB undoes only the statement that breaks a constraint and the rest can commit") {
  const Bank bank(both_servers);
  begin_with_deposit(bank);
  CHECK_THROWS_WITH(run_on_mysql("INSERT INTO transfers VALUES (1), (1)"), has("Duplicate"));
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a rollback that leaves a write in a table without transactions is reported as mixed") {
  const HookedResource objector([](const auto& call) { return call.name == "prepare" ? XA_RBOTHER : XA_OK; });
  Bank bank({mysql}, HookedResource::config());
  const std::string table_engine = GENERATE(true, false) ? "MyISAM" : (is_mariadb() ? "Aria" : "MEMORY");
  // MySQL forgets that write when it detaches a branch.
  const auto holding = is_mariadb() ? nullptr : std::make_unique<Setting>(mysql, "xa_detach_on_prepare", "0");
  const auto end = GENERATE(&tx_rollback, &tx_commit);
  CAPTURE(table_engine, end == &tx_commit);
  bank[mysql].query("CREATE TABLE plain (i INT) ENGINE = " + table_engine);
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  // With GTIDs, MySQL refuses it after a write to InnoDB.
  run_on_mysql("INSERT INTO plain VALUES (1)");
  bank.deposit(5);
  CHECK(end() == TX_MIXED);
  CHECK_THAT(flextx_last_error(), has("do not use InnoDB"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a temporary table does not make a rollback on MariaDB look mixed") {
  const Bank bank(both_servers);
  begin_with_deposit(bank);
  CHECK(Client::enlisted(mysql).succeeds("CREATE TEMPORARY TABLE t AS SELECT * FROM accounts") !=
        detaches_on_prepare());
  CHECK(tx_rollback() == TX_OK);
}

TEST_CASE("a MariaDB branch that wrote from within a SELECT still votes") {
  const HookedResource objector([](const auto& call) { return call.name == "prepare" ? XA_RBOTHER : XA_OK; });
  Bank bank({mysql}, HookedResource::config());
  bank[mysql].query("CREATE FUNCTION pay() RETURNS INT DETERMINISTIC BEGIN " + Bank::deposit_sql(5) +
                    "; RETURN 1; END");
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  run_on_mysql("SELECT pay()");
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

bool is_connected(const std::string& id) {
  return !Client(mysql, server_url(mysql))
              .query("SELECT 1 FROM information_schema.processlist WHERE id = " + id)
              .empty();
}

TEST_CASE("a session is ended only while it can be proved to be flextx's own") {
  rm::mysql::Connection own(server_url(mysql), {});
  rm::mysql::Connection other(server_url(mysql), {});
  own.open();
  other.open();
  const rm::mysql::ConnectionId id = own.id();

  // As after a restart within the second, which gives the number to another client.
  const Client stranger(mysql, server_url(mysql));
  rm::mysql::ConnectionId reused = id;
  reused.number = std::stoull(connection_id(mysql, stranger));
  reused.token = id.token ^ 2U;
  CHECK_FALSE(other.evict(reused));
  // The prepare tokens of release 1.0 have nothing but the number.
  const auto session = rm::mysql::make_session(server_url(mysql), {});
  session->connect();
  CHECK(session->capabilities().takeover->evict_owner(
      base::Encoder().u64(id.server_start).u64(reused.number).u64(id.server).take()));
  CHECK(stranger.succeeds("DO 1"));

  // As a pool does before it lends a session to its next client.
  REQUIRE(mysql_reset_connection(own.handle()) == 0);
  CHECK_FALSE(other.evict(id));
  own.restore_settings(true);
  CHECK(other.evict(id));
  CHECK(eventually([&] { return !is_connected(std::to_string(id.number)); }));
}

TEST_CASE("behind a proxy that lends out the server's sessions a timeout ends none of them") {
  Bank bank({mysql});
  const Client stranger = bank[mysql].connect();
  std::atomic<bool> has_killed = false;
  // The server's number for the session is not the one in the greeting, and belongs to another client.
  const Proxy pool(mysql, [&, id = connection_id(mysql, stranger)](std::string& request) {
    const std::string asked = "CONNECTION_ID()";
    if (const std::size_t at = request.find(asked); at != std::string::npos)
      request.replace(at, asked.size(), id + std::string(asked.size() - id.size(), ' '));
    if (has("KILL").match(request)) has_killed = true;
    return Proxy::Action::pass;
  });
  const auto session = rm::mysql::make_session(bank[mysql].url_at(pool.port()), {});
  session->connect();
  session->capabilities().cancel->interrupt()();
  session->connect();
  CHECK_FALSE(has_killed);
  CHECK(stranger.succeeds("DO 1"));
  reroute(bank, mysql, bank[mysql].url_at(pool.port()));
  CHECK_THAT(run_cli({"doctor"}).output, has("a proxy stands in for the server"));
}

TEST_CASE("a statement that is too long for the server is refused with the name of the limit") {
  constexpr std::size_t limit = std::size_t{1024} * 1024;
  const Setting packet(mysql, "max_allowed_packet", std::to_string(limit));
  const Bank bank(both_servers);
  const auto names_limit = has("max_allowed_packet is 1048576");
  Manager manager;
  Transaction transaction = manager.begin();
  for (const char* name : {"postgres", "mysql"}) transaction.execute(name, Bank::deposit_sql(5));
  const auto try_in_child = [&](const std::string& sql, const Parameters& parameters) {
    Transaction child = transaction.child();
    child.execute("mysql", sql, parameters);
    child.commit();
  };
  CHECK_NOTHROW(try_in_child("SELECT LENGTH(:v)", {{"v", Blob(limit - 100)}}));
  CHECK_THROWS_WITH(try_in_child("SELECT LENGTH(:v)", {{"v", Blob(limit)}}), names_limit);
  CHECK_THROWS_WITH(try_in_child("SELECT LENGTH(:v), LENGTH(:v)", {{"v", std::string(limit / 2, 'x')}}),
                    names_limit);
  const std::string long_text = "SELECT LENGTH('" + std::string(limit, 'x') + "')";
  CHECK_THROWS_WITH(try_in_child(long_text, {}), names_limit);
  transaction.commit();
  CHECK(bank.balances() == bank.everywhere(105));

  begin_with_deposit(bank);
  CHECK_FALSE(Client::enlisted(mysql).succeeds(long_text));
  if (is_tapped()) CHECK_THAT(mysql_error(flextx_mysql("mysql")), names_limit);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("recovery leaves alone the branches of other managers on the same MariaDB server") {
  Bank theirs(both_servers);
  leave_undelivered(theirs, mysql);
  {
    const Bank ours({mysql});
    CHECK(run_cli({"recover"}).status == 0);
  }
  CHECK(theirs.prepared_count() == 1);
  CHECK(log_drains(theirs));
  CHECK(theirs.balances() == theirs.everywhere(105));
}

}  // namespace
}  // namespace flextx::test
