// What stands between flextx and a PostgreSQL session: a pooler, a password file, and libpq's notices.
#include <flextx/flextx.h>
#include <xa.h>

#include <mutex>

#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/pgbouncer.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

// Keeps the notices that reach the diagnostics hook, as their severity, resource and message.
class HeardNotices {
 public:
  HeardNotices() {
    flextx_set_diagnostics(
        [](const flextx_diagnostic* told, void* context) {
          auto& self = *static_cast<HeardNotices*>(context);
          const std::lock_guard lock(self.mutex_);
          if (std::string_view(told->event) == "notice")
            self.all_.push_back({std::to_string(told->severity), told->resource, told->message});
        },
        this);
  }
  ~HeardNotices() { flextx_set_diagnostics(nullptr, nullptr); }

  Rows take() {
    const std::lock_guard lock(mutex_);
    return std::exchange(all_, {});
  }

 private:
  std::mutex mutex_;
  Rows all_;
};

std::string raising(const std::string& level, const std::string& text) {
  return "DO $$ BEGIN RAISE " + level + " '" + text + "'; END $$";
}

// Returns the file's path.
std::string write_passwords(Bank& bank, const std::string& lines) {
  const auto file = bank.scratch().write("passwords", lines);
  std::filesystem::permissions(file,
                               std::filesystem::perms::owner_read | std::filesystem::perms::owner_write);
  return file.string();
}

TEST_CASE("behind PgBouncer a transaction that times out ends no session of another client") {
  Bank bank(both_servers);
  const PgBouncer pooler(bank[Engine::postgres], "transaction");
  std::atomic<bool> has_ended_any = false;
  const Proxy watcher(pooler.port(), [&](const std::string& request) {
    if (request.find("pg_terminate_backend(pid)") != std::string::npos) has_ended_any = true;
    return Proxy::Action::pass;
  });
  reroute(bank, Engine::postgres, bank[Engine::postgres].url_at(watcher.port()));
  REQUIRE(tx_open() == TX_OK);

  // Between them they take each server process that flextx has been lent so far.
  std::vector<Client> others;
  for (int id = 0; id < 4; ++id)
    others.emplace_back(Engine::postgres, pooler.url())
        .query("BEGIN; INSERT INTO transfers VALUES (" + std::to_string(id) + ")");

  REQUIRE(tx_set_transaction_timeout(1) == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  CHECK_FALSE(Client::enlisted(Engine::postgres).succeeds(Bank::deposit_sql(5) + "; SELECT pg_sleep(600)"));
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(eventually([&] { return !is_locked(bank[Engine::postgres]); }));

  REQUIRE(tx_set_transaction_timeout(0) == TX_OK);
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK_FALSE(has_ended_any);
  for (const Client& other : others) CHECK(other.succeeds("COMMIT"));
  CHECK(bank[Engine::postgres].number("SELECT COUNT(*) FROM transfers") == 4);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("behind PgBouncer commits and recovery work and leave nothing in the server's sessions") {
  Bank bank(both_servers);
  const PgBouncer pooler(bank[Engine::postgres], GENERATE("transaction", "session"));
  leave_undelivered(bank, Engine::postgres);
  reroute(bank, Engine::postgres, pooler.url(), "[timeouts]\nlock = \"7s\"\n");
  Manager manager;
  CHECK(bank.balances() == bank.everywhere(105));

  std::vector<Client> others;
  for (int round = 0; round < 3; ++round) {
    Transaction transaction = manager.begin();
    for (const Engine engine : both_servers)
      transaction.execute(to_string(engine), "UPDATE accounts SET balance = balance + :n", {{"n", 1}});
    CHECK(transaction.execute("postgres", "SHOW lock_timeout").rows.at(0).at(0).text() == "7s");
    transaction.commit();
    // In transaction mode it takes the process that has just committed, so the next round gets another.
    CHECK(others.emplace_back(Engine::postgres, pooler.url())
              .query("BEGIN; SELECT current_setting('lock_timeout'), COUNT(*) FROM pg_prepared_statements") ==
          Rows{{"0", "0"}});
  }
  CHECK(bank.balances() == bank.everywhere(108));
}

TEST_CASE("a table log works behind PgBouncer in session mode and is refused in transaction mode") {
  Bank bank(both_servers, "", {Engine::postgres});
  const PgBouncer by_transaction(bank[Engine::postgres], "transaction");
  reroute(bank, Engine::postgres, by_transaction.url());
  CHECK(tx_open() != TX_OK);
  CHECK_THAT(flextx_last_error(), has("a pooler in transaction mode cannot serve a table log"));

  const PgBouncer by_session(bank[Engine::postgres], "session");
  reroute(bank, Engine::postgres, by_session.url());
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("after the password file and the role have a new password the same handle reconnects with it") {
  Bank bank({Engine::postgres});
  const Database& database = bank[Engine::postgres];
  const User user(database);
  const auto write_password = [&](const std::string& password) {
    return write_passwords(bank, "*:*:*:" + user.name() + ":" + password + "\n");
  };
  const std::string file = write_password(user.name());
  const bool is_named_in_url = GENERATE(true, false);
  const Variable variable("PGPASSFILE", is_named_in_url ? "/nonexistent" : file);
  reroute(bank, Engine::postgres,
          database.url_as(user.name(), "") + (is_named_in_url ? "?passfile=" + file : ""));
  REQUIRE(tx_open() == TX_OK);
  const Client handle = Client::enlisted(Engine::postgres);

  for (const std::string& password : {std::string(900, 'x'), std::string("y")}) {
    database.query("ALTER ROLE " + user.name() + " PASSWORD '" + password + "'");
    connection_killer(database, handle)();
    CHECK(tx_begin() == TX_ERROR);
    CHECK_THAT(flextx_last_error(), has("password authentication failed"));

    write_password(password);
    REQUIRE(tx_begin() == TX_OK);
    handle.query(Bank::deposit_sql(5));
    CHECK(tx_commit() == TX_OK);
  }
  CHECK(bank.balances() == bank.everywhere(110));
  CHECK(tx_close() == TX_OK);
}

TEST_CASE("each host of a URL gets its own password from the file and one that they share is renewed") {
  Bank bank({Engine::postgres});
  const Database& database = bank[Engine::postgres];
  const User writer(database);
  const User reader(database);
  database.query("ALTER ROLE " + reader.name() + " SET default_transaction_read_only = on");
  // Another role stands for a server that takes no writes, and has passwords of its own.
  const Proxy first(Engine::postgres, [&](std::string& request) {
    if (const std::size_t at = request.find(writer.name()); at != std::string::npos) {
      request.replace(at, writer.name().size(), reader.name());
      request[3] = static_cast<char>(request.size());
    }
    return Proxy::Action::pass;
  });
  const Proxy second(Engine::postgres);
  const auto set_passwords = [&](const std::string& on_first, const std::string& on_second) {
    database.query("ALTER ROLE " + reader.name() + " PASSWORD '" + on_first + "'");
    database.query("ALTER ROLE " + writer.name() + " PASSWORD '" + on_second + "'");
    return write_passwords(
        bank, "*:" + std::to_string(first.port()) + ":*:*:" + on_first + "\n*:*:*:*:" + on_second + "\n");
  };
  const bool is_shared = GENERATE(false, true);
  CAPTURE(is_shared);
  const Variable variable("PGPASSFILE", set_passwords("one", is_shared ? "one" : "two"));
  reroute(bank, Engine::postgres,
          "postgresql://" + writer.name() + "@127.0.0.1:" + std::to_string(first.port()) +
              ",127.0.0.1:" + std::to_string(second.port()) + "/" + database.name() +
              "?target_session_attrs=read-write&sslmode=disable");
  REQUIRE(tx_open() == TX_OK);
  const Client handle = Client::enlisted(Engine::postgres);

  if (is_shared) set_passwords("three", "three");
  connection_killer(database, handle)();
  REQUIRE(tx_begin() == TX_OK);
  handle.query(Bank::deposit_sql(5));
  CHECK(tx_commit() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("PostgreSQL's notices and warnings go to the diagnostics hook") {
  Bank bank({Engine::postgres});
  HeardNotices heard;
  Manager manager;
  Transaction transaction = manager.begin();
  transaction.execute("postgres", raising("NOTICE", "one"));
  Client(Engine::postgres, transaction.postgres("postgres")).query(raising("WARNING", "two"));
  transaction.commit();
  CHECK(heard.take() == Rows{{"0", "postgres", "postgres: one"}, {"1", "postgres", "postgres: two"}});

  std::string url = bank[Engine::postgres].url();
  REQUIRE(flextx_postgres_switch.xa_open_entry(url.data(), 1, TMNOFLAGS) == XA_OK);
  Client(Engine::postgres, flextx_postgres_rm(1)).query(raising("WARNING", "three"));
  CHECK(flextx_postgres_switch.xa_close_entry(url.data(), 1, TMNOFLAGS) == XA_OK);
  CHECK(heard.take() == Rows{{"1", "", "three"}});
}

TEST_CASE("a warning with which PostgreSQL starts a session goes to the diagnostics hook") {
  Bank bank({Engine::postgres});
  const Database& database = bank[Engine::postgres];
  database.query("ALTER DATABASE " + database.name() + " SET default_text_search_config = 'absent'");
  HeardNotices heard;
  REQUIRE(tx_open() == TX_OK);
  const Rows notices = heard.take();
  database.query("ALTER DATABASE " + database.name() + " RESET ALL");
  REQUIRE_FALSE(notices.empty());
  CHECK_THAT(notices.front().back(), has("default_text_search_config"));
}

TEST_CASE("an application's own notice processor or receiver gets the notices and may be taken away again") {
  const Bank bank({Engine::postgres});
  HeardNotices heard;
  REQUIRE(tx_open() == TX_OK);
  PGconn* const connection = flextx_postgres("postgres");
  const Client client(Engine::postgres, connection);

  std::string processed;
  const PQnoticeProcessor processor = PQsetNoticeProcessor(
      connection, [](void* all, const char* text) { *static_cast<std::string*>(all) += text; }, &processed);
  client.query(raising("NOTICE", "one"));
  PQnoticeReceiver receiver = nullptr;
  const auto pass_on = [](void* next, const PGresult* notice) {
    (*static_cast<PQnoticeReceiver*>(next))(next, notice);
  };
  receiver = PQsetNoticeReceiver(connection, pass_on, static_cast<void*>(&receiver));
  client.query(raising("NOTICE", "two"));
  PQsetNoticeReceiver(connection, receiver, nullptr);
  client.query(raising("NOTICE", "three"));
  PQsetNoticeProcessor(connection, processor, nullptr);
  CHECK(processed == "NOTICE:  one\nNOTICE:  two\nNOTICE:  three\n");

  REQUIRE(tx_begin() == TX_OK);
  client.query(raising("NOTICE", "four"));
  CHECK(heard.take() == Rows{{"0", "postgres", "postgres: four"}});
}

}  // namespace
}  // namespace flextx::test
