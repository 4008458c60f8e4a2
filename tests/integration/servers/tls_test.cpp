// Connections to the servers over TLS, where the adapters cannot read or write the socket themselves.
#include <flextx/flextx.h>
#include <openssl/err.h>

#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/common/findings.hpp"
#include "tests/integration/servers/client_library.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

// Trusts only the certificate in a file beside the configuration.
std::string verifying(Engine engine, const std::string& url, const std::string& file) {
  return url.substr(0, url.find('?')) +
         (engine == Engine::postgres ? "?sslmode=verify-full&sslrootcert=" : "?ssl-ca=") + file;
}

// Both servers with TLS, and banks that insist on it.
class Secured {
 public:
  void secure(const Bank& bank) const {
    std::string text = read_file(bank.config());
    for (const Database& database : bank.databases()) {
      const Engine engine = database.engine();
      boost::replace_first(text, database.url(), url(bank, engine, database.url()));
    }
    bank.scratch().write("flextx.toml", text);
  }

  std::string url(const Bank& bank, Engine engine, const std::string& plain) const {
    const std::string file = to_string(engine) + ".crt";
    bank.scratch().write(file, (engine == Engine::postgres ? postgres_ : mysql_).certificate());
    return verifying(engine, plain, file);
  }

 private:
  Tls postgres_{Engine::postgres};
  Tls mysql_{Engine::mysql};
};

void check_native_handles(const Secured& servers) {
  const Bank bank(both_servers);
  servers.secure(bank);
  // Enough of them in a row for a plain connection to have begun sending commands together.
  for (int round = 0; round < 20; ++round) {
    begin_with_deposit(bank);
    CHECK((round % 2 == 0 ? tx_commit() : tx_rollback()) == TX_OK);
  }
  CHECK(PQsslInUse(flextx_postgres("postgres")) == 1);
  CHECK(mysql_get_ssl_cipher(flextx_mysql("mysql")) != nullptr);
  CHECK(bank.balances() == bank.everywhere(150));
}

void check_protocol(const Secured& servers, const Protocols& protocols) {
  CAPTURE(protocols);
  const Bank bank(both_servers, "", protocols);
  servers.secure(bank);
  const std::string many_records(100'000, 'x');
  Manager manager;
  for (int round = 0; round < 20; ++round) {
    manager.transact([&](Transaction& transaction) {
      for (const Engine engine : both_servers) {
        transaction.execute(to_string(engine), Bank::deposit_sql(1));
        const Result echo = transaction.execute(to_string(engine), "SELECT :text", {{"text", many_records}});
        CHECK((echo.rows == std::vector<Row>{{many_records}}));
      }
    });
  }
  CHECK(bank.balances() == bank.everywhere(120));
}

void check_batches_and_levels(const Secured& servers) {
  const Bank bank(both_servers);
  servers.secure(bank);
  Manager manager;
  const Batch batch = Batch().add("postgres", Bank::deposit_sql(1)).add("mysql", Bank::deposit_sql(1));
  for (int round = 0; round < 10; ++round)
    manager.commit(batch, {.isolation = round < 5 ? Isolation::serializable : Isolation::database_default});
  Transaction audit = manager.begin({.isolation = Isolation::snapshot});
  manager.commit(batch, {.combine = true});
  for (const Engine engine : both_servers)
    CHECK(audit.execute(to_string(engine), "SELECT balance FROM accounts WHERE id = 1").one()[0] == 110);
  CHECK(bank.balances() == bank.everywhere(111));
}

// Any other user of OpenSSL on the thread may leave one.
void check_stale_errors(const Secured& servers) {
  const auto leave_error = [] { ERR_raise(ERR_LIB_SSL, ERR_R_INTERNAL_ERROR); };
  const Bank bank({Engine::mysql});
  servers.secure(bank);
  leave_error();
  Manager manager;
  for (int round = 0; round < 5; ++round) {
    leave_error();
    Transaction transaction = manager.begin();
    leave_error();
    transaction.execute("mysql", Bank::deposit_sql(1) + " + SLEEP(0.01)");
    if (is_tapped()) leave_error();
    Client(Engine::mysql, transaction.mysql("mysql")).query("DO SLEEP(0.01)");
    leave_error();
    transaction.commit();
  }
  ERR_clear_error();
  CHECK(bank.balances() == bank.everywhere(105));
}

void check_recovery(const Secured& servers) {
  const Bank bank(both_servers, HookedResource::config());
  servers.secure(bank);
  Process application([&] {
    const HookedResource fuse(between_phases(bank, [] { raise(SIGKILL); }));
    begin_with_deposit(bank);
    return tx_commit();
  });
  REQUIRE(application.wait() == killed);
  REQUIRE(bank.prepared_count() == 2);
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(100));
}

void check_lost_connection(const Secured& servers, Engine engine) {
  Bank bank(both_servers, HookedResource::config());
  servers.secure(bank);
  std::string id;
  const HookedResource killer(between_phases(bank, [&] { end_connection(bank[engine], id); }));
  for (const std::int64_t balance : {105, 110}) {
    begin_with_deposit(bank);
    id = connection_id(engine, Client::enlisted(engine));
    CHECK(tx_commit() == TX_OK);
    CHECK(eventually([&] { return bank.balances() == bank.everywhere(balance); }));
  }
  CHECK(tx_close() == TX_OK);
}

void check_refusals(const Secured& servers, Engine engine) {
  Bank bank({engine});
  const std::string good = servers.url(bank, engine, bank[engine].url());
  const Engine other = engine == Engine::postgres ? Engine::mysql : Engine::postgres;
  servers.url(bank, other, "");
  const std::string other_issuer = verifying(engine, good, to_string(other) + ".crt");
  const std::string other_name = boost::replace_first_copy(good, "@127.0.0.1:", "@localhost:");
  for (const std::string& url : {other_issuer, other_name}) {
    CAPTURE(url);
    reroute(bank, engine, url);
    CHECK(tx_open() == TX_ERROR);
    CHECK_THAT(flextx_last_error(), has("ertificate") || has("Hostname verification failed"));
    tx_close();
  }
}

// Only flextx does not know that this number is loopback.
constexpr const char* seemingly_remote = "2130706433";

bool is_encrypted(Bank& bank, const std::string& host, const std::string& options) {
  const std::string url = bank[Engine::mysql].url();
  bank.configure(Bank::resource(
      "mysql",
      boost::replace_first_copy(url.substr(0, url.find('?')), "@127.0.0.1:", "@" + host + ":") + options));
  Manager manager;
  return mysql_get_ssl_cipher(manager.begin().mysql("mysql")) != nullptr;
}

void check_mysql_modes(const Secured& servers) {
  Bank bank({Engine::mysql});
  for (const Engine engine : both_servers) servers.url(bank, engine, "");
  CHECK_FALSE(is_encrypted(bank, "127.0.0.1", ""));
  CHECK_FALSE(is_encrypted(bank, seemingly_remote, "?ssl-mode=disabled"));
  CHECK(is_encrypted(bank, seemingly_remote, ""));
  {
    const User user(bank[Engine::mysql]);
    bank[Engine::mysql].query("ALTER USER " + user.name() + " REQUIRE SSL");
    bank.configure(
        Bank::resource("mysql", user.url().substr(0, user.url().find('?')) + "?ssl-mode=PREFERRED"));
    CHECK(Manager().begin().execute("mysql", "SELECT 7").one()[0] == 7);
  }

  CHECK(is_encrypted(bank, "127.0.0.1", "?ssl-mode=preferred"));
  CHECK(is_encrypted(bank, "127.0.0.1", "?sslMode=VERIFY_CA&ssl-ca=mysql.crt"));
  CHECK_THAT(run_cli({"doctor"}).output, has("encryption") && has("TLS"));
  CHECK_THROWS_WITH(is_encrypted(bank, "127.0.0.1", "?ssl-mode=VERIFY_CA&ssl-ca=postgres.crt"),
                    has("ertificate"));
}

TEST_CASE(
    "a MySQL server without TLS is used unless the URL insists, and doctor warns of a link in the clear") {
  Bank bank({Engine::mysql});
  // MySQL then wants the password itself, as it does after a restart.
  bank[Engine::mysql].query("FLUSH PRIVILEGES");
  CHECK_FALSE(is_encrypted(bank, seemingly_remote, ""));
  CHECK_THROWS_AS(is_encrypted(bank, "127.0.0.1", "?ssl=true"), Error);
  CHECK(rm::check_encryption(false, false, "").level == xa::Finding::Level::advice);
  CHECK(rm::check_encryption(false, true, "").level != xa::Finding::Level::advice);
}

// One case, since turning TLS on and off restarts MariaDB.
TEST_CASE("over TLS transactions commit and recover, and a wrong certificate is refused") {
  const Secured servers;
  check_native_handles(servers);
  check_batches_and_levels(servers);
  check_stale_errors(servers);
  check_mysql_modes(servers);

  check_recovery(servers);
  check_protocol(servers, {.logical = both_servers});
  for (const Engine engine : both_servers) {
    CAPTURE(engine);
    check_protocol(servers, {.log_host = engine});
    check_lost_connection(servers, engine);
    check_refusals(servers, engine);
  }
}

}  // namespace
}  // namespace flextx::test
