// Settings, privileges, URLs and XIDs: what is accepted, and how the rest is refused.
#include <flextx/flextx.h>
#include <xa.h>

#include <climits>

#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/mysql_client.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

void check_doctor(int status, const std::string& cause, const std::string& cure) {
  const Ran doctor = run_cli({"doctor"});
  CHECK(doctor.status == status);
  CHECK_THAT(doctor.output, has(cause) && has(cure));
}

void check_refused(const std::string& cause, const std::string& cure) {
  check_doctor(1, cause, cure);
  CHECK(tx_open() == TX_ERROR);
  CHECK_THAT(flextx_last_error(), has(cause) && has(cure));
}

void check_commits(const Bank& bank) {
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
  CHECK(bank.run_files() == 0);
}

TEST_CASE("users with rights on their tables alone can commit and doctor advises PROCESS") {
  Bank bank(both_servers);
  const User postgres(bank[Engine::postgres]);
  const User mysql(bank[Engine::mysql]);
  bank.configure(Bank::resource("postgres", postgres.url()) + Bank::resource("mysql", mysql.url()));
  check_commits(bank);
  is_mariadb() ? check_doctor(0, "without PROCESS", "GRANT PROCESS")
               : check_doctor(is_oracles_client ? 1 : 0, "recovery needs no PROCESS",
                              "GRANT SELECT ON performance_schema");
  if (is_oracles_client) bank[Engine::mysql].query("GRANT SELECT ON performance_schema.* TO " + mysql.name());
  bank[Engine::mysql].query("GRANT PROCESS ON *.* TO " + mysql.name());
  check_doctor(0, "the user has PROCESS", "All is well");
}

TEST_CASE("doctor tells that a user who may not create tables lacks the logical log's") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  Bank bank({engine});
  const User user(bank[engine]);
  bank.configure(Bank::resource("orders", user.url()) + "protocol = 'logical-log'\n");
  check_doctor(1, "cannot create the table flextx_steps", "flextx init --print");
  bank.configure(Bank::resource("orders", bank[engine].url()) + "protocol = 'logical-log'\n");
  check_doctor(0, "it has the table flextx_steps", "All is well");
}

TEST_CASE("PostgreSQL without prepared transactions is refused") {
  const Bank bank({Engine::postgres});
  const Setting off(Engine::postgres, "max_prepared_transactions", "0", Setting::Needs::restart);
  check_refused("prepared transactions turned off", "set max_prepared_transactions above 0");
}

TEST_CASE("doctor faults a PostgreSQL that does not wait for its synchronous standbys") {
  const Bank bank({Engine::postgres});
  const Setting local(Engine::postgres, "synchronous_commit", "local");
  check_doctor(0, "standbys", "All is well");
  const Setting named(Engine::postgres, "synchronous_standby_names", "absent");
  check_doctor(1, "do not wait for the synchronous standbys", "set synchronous_commit = on");
  const Variable waits("PGOPTIONS", "-c synchronous_commit=on");
  check_doctor(1, "no synchronous standby is connected", "bring the standby back");
}

TEST_CASE("a PostgreSQL role that cannot call what commit and recovery need is refused") {
  Bank bank({Engine::postgres});
  const User user(bank[Engine::postgres]);
  reroute(bank, Engine::postgres, user.url());
  const std::string object =
      GENERATE("TABLE pg_prepared_xacts", "FUNCTION pg_prepared_xact()", "FUNCTION txid_current()",
               "FUNCTION txid_status(bigint)", "FUNCTION txid_current_if_assigned()");
  bank[Engine::postgres].query("REVOKE ALL ON " + object + " FROM PUBLIC");
  check_refused(user.name() + " cannot", object.substr(object.find(' ') + 1));
}

TEST_CASE("doctor names the PostgreSQL settings that weaken a guarantee") {
  const auto [name, value, status, cure] = GENERATE(table<std::string, std::string, int, std::string>({
      {"fsync", "off", 1, "set fsync = on"},
      {"full_page_writes", "off", 0, "turn it on"},
  }));
  const Bank bank({Engine::postgres});
  const Setting setting(Engine::postgres, name, value);
  check_doctor(status, name + " off", cure);
}

TEST_CASE("doctor names a server that takes no writes") {
  Bank bank(both_servers);
  SECTION("PostgreSQL") {
    const Database& database = bank[Engine::postgres];
    database.query("ALTER DATABASE " + database.name() + " SET default_transaction_read_only = on");
    check_doctor(1, "transactions are read-only", "default_transaction_read_only off");
  }
  SECTION("MariaDB") {
    const Setting read_only(Engine::mysql, "read_only", "1");
    check_doctor(1, "the server is read-only", "turn read_only off");
  }
}

TEST_CASE("doctor names the tables whose writes the guarantee does not cover") {
  Bank bank(both_servers);
  bank[Engine::postgres].query("CREATE UNLOGGED TABLE fleeting (i INT)");
  bank[Engine::mysql].query("CREATE TABLE plain (i INT) ENGINE = MyISAM");
  check_doctor(0, "fleeting", "SET LOGGED");
  check_doctor(0, "plain (MyISAM)", "ENGINE = InnoDB");
}

TEST_CASE("doctor advises keepalive only where the server has a setting for it") {
  const Bank bank({Engine::mysql});
  if (!is_mariadb()) return check_doctor(0, "keepalive: nothing to set", "All is well");
  const Setting unset(Engine::mysql, "tcp_keepalive_time", "0");
  check_doctor(0, "keep its locks for hours", "set tcp_keepalive_time");
}

TEST_CASE("PostgreSQL is told to probe a silent client within the limit for servers") {
  // The test server has keepalives of its own, which flextx would leave alone.
  const Variable unset("PGOPTIONS",
                       "-c tcp_keepalives_idle=0 -c tcp_keepalives_interval=0 -c tcp_keepalives_count=0");
  const Bank bank({Engine::postgres}, "[timeouts]\nserver = \"40s\"\n");
  begin_with_deposit(bank);
  CHECK(Client::enlisted(Engine::postgres)
            .query("SELECT setting FROM pg_settings WHERE name LIKE 'tcp_keepalives%' ORDER BY name") ==
        Rows{{"4"}, {"40"}, {"10"}});
}

// The proxy makes the test server answer as a standby would.
TEST_CASE("a PostgreSQL standby is refused and so cannot mislead recovery") {
  Bank bank({Engine::postgres});
  const Proxy standby(Engine::postgres, [](std::string& request) {
    const std::string question = "pg_is_in_recovery()";
    if (const std::size_t at = request.find(question); at != std::string::npos)
      request.replace(at, question.size(), "true" + std::string(question.size() - 4, ' '));
    return Proxy::Action::pass;
  });
  reroute(bank, Engine::postgres, bank[Engine::postgres].url_at(standby.port()));
  check_refused("the server is a standby", "connect to the primary");
  CHECK(run_cli({"recover"}).status == 3);
}

TEST_CASE("a MariaDB server that does not sync at prepare is refused") {
  const std::string value = GENERATE("0", "2");
  const Bank bank({Engine::mysql});
  const Setting lazy(Engine::mysql, "innodb_flush_log_at_trx_commit", value);
  check_refused("innodb_flush_log_at_trx_commit = " + value, "set it to 1");
}

TEST_CASE("a MariaDB server whose connections start without autocommit can still be recovered") {
  Bank bank(both_servers);
  leave_undelivered(bank, Engine::mysql);
  const Setting manual(Engine::mysql, "autocommit", "0");
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a lock_timeout that the PostgreSQL database already has is kept") {
  Bank bank({Engine::postgres});
  bank[Engine::postgres].query("ALTER DATABASE " + bank[Engine::postgres].name() +
                               " SET lock_timeout = '3s'");
  begin_with_deposit(bank);
  CHECK(Client::enlisted(Engine::postgres).query("SHOW lock_timeout") == Rows{{"3s"}});
}

// The proxy provides the socket, since that of a server in a container is out of reach.
TEST_CASE("both servers can be reached by a Unix socket") {
  Bank bank(both_servers);
  const Proxy postgres(Engine::postgres, {}, bank.scratch() / ".s.PGSQL.5432");
  const Proxy mysql(Engine::mysql, {}, bank.scratch() / "mysql.sock");
  const auto without_place = [&](Engine engine) {
    const std::string& url = bank[engine].url();
    return url.substr(0, url.find('@')) + "@/" + bank[engine].name();
  };
  bank.configure(Bank::resource("postgres", without_place(Engine::postgres) +
                                                "?port=5432&host=" + bank.scratch().path().string()) +
                 Bank::resource("mysql", without_place(Engine::mysql) + "?socket=mysql.sock"));
  check_commits(bank);
}

TEST_CASE("a MySQL URL that asks for TLS never gets a plain connection") {
  Bank bank({Engine::mysql});
  const std::string& url = bank[Engine::mysql].url();
  reroute(bank, Engine::mysql, url.substr(0, url.find('?')) + "?ssl-mode=REQUIRED");
  if (tx_open() == TX_OK) {
    CHECK(mysql_get_ssl_cipher(flextx_mysql("mysql")) != nullptr);
  } else {
    CHECK_THAT(flextx_last_error(), has("TLS") || has("SSL is required"));
  }
}

// A built-in switch, as another transaction manager would use it.
class OpenSwitch {
 public:
  static constexpr int rmid = 1;

  explicit OpenSwitch(const Database& database)
      : entries_(database.engine() == Engine::postgres ? flextx_postgres_switch : flextx_mysql_switch),
        url_(database.url()) {
    REQUIRE(entries_.xa_open_entry(url_.data(), rmid, TMNOFLAGS) == XA_OK);
  }
  ~OpenSwitch() { entries_.xa_close_entry(url_.data(), rmid, TMNOFLAGS); }

  const xa_switch_t* operator->() const { return &entries_; }

 private:
  const xa_switch_t& entries_;
  std::string url_;
};

TEST_CASE("the longest XID with awkward bytes comes back from a scan and commits") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank({engine});
  std::string part("\0\xff'\\\x80_\n", 7);
  part.resize(64, '\xfe');
  const xa::Xid xid(engine == Engine::postgres ? LONG_MAX : INT_MAX, part, part);
  XID raw = xid.raw();
  constexpr int rmid = OpenSwitch::rmid;
  {
    const OpenSwitch first(bank[engine]);
    REQUIRE(first->xa_start_entry(&raw, rmid, TMNOFLAGS) == XA_OK);
    void* const handle =
        engine == Engine::postgres ? static_cast<void*>(flextx_postgres_rm(rmid)) : flextx_mysql_rm(rmid);
    Client(engine, handle).query(Bank::deposit_sql(5));
    REQUIRE(first->xa_end_entry(&raw, rmid, TMSUCCESS) == XA_OK);
    REQUIRE(first->xa_prepare_entry(&raw, rmid, TMNOFLAGS) == XA_OK);
  }
  const OpenSwitch second(bank[engine]);
  std::vector<XID> listed(100);
  const int count = second->xa_recover_entry(listed.data(), 100, rmid, TMSTARTRSCAN | TMENDRSCAN);
  CHECK(std::any_of(listed.begin(), listed.begin() + std::max(count, 0),
                    [&](const XID& one) { return xa::Xid(one) == xid; }));
  CHECK(eventually([&] { return second->xa_commit_entry(&raw, rmid, TMNOFLAGS) == XA_OK; }));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a formatID that MariaDB cannot take is refused as invalid") {
  const Database database(Engine::mysql);
  const OpenSwitch mysql(database);
  XID raw = xa::Xid(GENERATE(-2L, INT_MAX + 1L), "g", "b").raw();
  CHECK(mysql->xa_start_entry(&raw, OpenSwitch::rmid, TMNOFLAGS) == XAER_INVAL);
}

TEST_CASE("two resources on one server commit as one") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank first({engine});
  Bank second({engine});
  second.configure(Bank::resource("first", first[engine].url()) +
                   Bank::resource(to_string(engine), second[engine].url()));
  begin_with_deposit(second);
  Client::enlisted(engine, "first").query(Bank::deposit_sql(5));
  CHECK(tx_commit() == TX_OK);
  CHECK(first.balances() == first.everywhere(105));
  CHECK(second.balances() == second.everywhere(105));
}

}  // namespace
}  // namespace flextx::test
