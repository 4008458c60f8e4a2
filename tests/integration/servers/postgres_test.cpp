#include <flextx/flextx.h>

#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

constexpr Engine postgres = Engine::postgres;

void run_on_postgres(const std::string& sql) { Client::enlisted(postgres).query(sql); }

void check_rolled_back(const Bank& bank, const std::string& reason) {
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("postgres: ") && has(reason));
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank.prepared_count() == 0);
}

// Its keys are checked at PREPARE, which therefore waits for whoever holds the same key.
Client hold_deferred_key(const Database& database) {
  database.query("CREATE TABLE late (i INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  Client holder = database.connect();
  holder.query("BEGIN; INSERT INTO late VALUES (1)");
  return holder;
}

TEST_CASE("a failed statement rolls back a lone PostgreSQL branch that would answer COMMIT with success") {
  const Bank bank({postgres});
  begin_with_deposit(bank);
  CHECK_FALSE(Client::enlisted(postgres).succeeds("SELECT 1/0"));
  check_rolled_back(bank, "division by zero");
}

TEST_CASE("work that PostgreSQL cannot prepare rolls back everywhere with the server's reason") {
  const Bank bank(both_servers);
  for (const auto& [sql, reason] : {std::pair{"CREATE TEMPORARY TABLE t (i INT)", "temporary"},
                                    {"NOTIFY channel", "NOTIFY"},
                                    {"LISTEN channel", "LISTEN"},
                                    {"DECLARE c CURSOR WITH HOLD FOR SELECT 1", "WITH HOLD"},
                                    {"SELECT pg_export_snapshot()", "exported snapshots"}}) {
    begin_with_deposit(bank);
    run_on_postgres(sql);
    check_rolled_back(bank, reason);
  }
}

TEST_CASE("a deferred constraint that fails at the end is a plain rollback") {
  Bank bank(GENERATE(std::vector{postgres}, both_servers));
  bank[postgres].query("CREATE TABLE late (i INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  begin_with_deposit(bank);
  run_on_postgres("INSERT INTO late VALUES (1), (1)");
  check_rolled_back(bank, "duplicate key");
  CHECK(run_cli({"recover"}).status == 0);
}

TEST_CASE("a serialization failure at prepare rolls back everywhere") {
  Bank bank(both_servers);
  const std::string skew =
      "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; INSERT INTO transfers SELECT COUNT(*) + ";
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  run_on_postgres(skew + "10 FROM transfers");
  bank.deposit(5);
  bank[postgres].query("BEGIN; " + skew + "20 FROM transfers; COMMIT");
  check_rolled_back(bank, "could not serialize");
}

TEST_CASE("with no slot left for a prepared transaction the commit rolls back and can be tried again") {
  const Setting one_slot(postgres, "max_prepared_transactions", "1", Setting::Needs::restart);
  Bank bank(both_servers);
  bank[postgres].query("BEGIN; PREPARE TRANSACTION 'another'");
  begin_with_deposit(bank);
  check_rolled_back(bank, "max_prepared_transactions");
  bank[postgres].query("ROLLBACK PREPARED 'another'");
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
}

TEST_CASE("a PostgreSQL branch that wrote without saying so still votes") {
  const HookedResource other([](const auto& call) { return call.name == "prepare" ? XA_RBOTHER : XA_OK; });
  Bank bank({postgres}, HookedResource::config());
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  run_on_postgres("WITH changed AS (" + Bank::deposit_sql(5) + " RETURNING 1) SELECT * FROM changed");
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a PostgreSQL branch that only notifies is heard if and only if the transaction commits") {
  const int result = GENERATE(XA_OK, XA_RBOTHER);
  const HookedResource writer([=](const auto& call) { return call.name == "commit" ? result : XA_OK; });
  Bank bank({postgres}, HookedResource::config());
  const Client listener = bank[postgres].connect();
  listener.query("LISTEN channel");
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  run_on_postgres("NOTIFY channel, 'branch'");
  CHECK(tx_commit() == (result == XA_OK ? TX_OK : TX_ROLLBACK));

  listener.query("NOTIFY channel, 'afterwards'");
  const std::shared_ptr<PGnotify> first(PQnotifies(static_cast<PGconn*>(listener.handle())), PQfreemem);
  REQUIRE(first);
  CHECK(std::string(first->extra) == (result == XA_OK ? "branch" : "afterwards"));
}

TEST_CASE("a PostgreSQL branch is not taken for a reader where it may have written a foreign table") {
  const HookedResource other;
  Bank bank({postgres}, HookedResource::config());
  bank[postgres].query(
      "CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w; "
      "CREATE FOREIGN TABLE remote (i INT) SERVER s");
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  run_on_postgres("SELECT 1");
  CHECK(tx_commit() == TX_OK);
  CHECK(other.history() == std::vector<std::string>{"start", "end", "prepare", "commit"});
}

TEST_CASE("a one-phase commit waits for the disk even if synchronous_commit was turned off") {
  Bank bank({postgres});
  // The trigger runs as part of the commit.
  bank[postgres].query(
      "CREATE TABLE seen (setting TEXT); CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS "
      "$$ BEGIN INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$; "
      "CREATE CONSTRAINT TRIGGER look AFTER UPDATE ON accounts INITIALLY DEFERRED "
      "FOR EACH ROW EXECUTE FUNCTION look()");
  const auto [setting, at_commit] =
      GENERATE(std::pair{"off", "on"}, std::pair{"remote_apply", "remote_apply"});
  begin_with_deposit(bank);
  run_on_postgres(std::string("SET synchronous_commit = ") + setting);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank[postgres].query("SELECT * FROM seen") == Rows{{at_commit}});
}

TEST_CASE("a branch that was prepared under another role is finished and the role is given up") {
  const int vote = GENERATE(XA_OK, XA_RBOTHER);
  const HookedResource other([=](const auto& call) { return call.name == "prepare" ? vote : XA_OK; });
  Bank bank({postgres});
  const User login(bank[postgres]);
  const User owner(bank[postgres]);
  bank[postgres].query("GRANT " + owner.name() + " TO " + login.name());
  bank.configure(Bank::resource("postgres", login.url()) + HookedResource::config());
  begin_with_deposit(bank);
  run_on_postgres("SET LOCAL ROLE " + owner.name());
  CHECK(tx_commit() == (vote == XA_OK ? TX_OK : TX_ROLLBACK));
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.balances() == bank.everywhere(vote == XA_OK ? 105 : 100));
  CHECK(Client::enlisted(postgres).query("SELECT current_user") == Rows{{login.name()}});
}

TEST_CASE("recovery keeps the decision and names the cure while its role may not finish the branch") {
  Bank bank(both_servers);
  const User stranger(bank[postgres]);
  leave_undelivered(bank, postgres);
  reroute(bank, postgres, stranger.url(), "[timeouts]\ndelivery = \"0s\"\n");
  const Ran refused = run_cli({"recover"});
  CHECK(refused.status == 3);
  CHECK_THAT(refused.output, has("recover as the role that prepared"));

  reroute(bank, postgres, bank[postgres].url());
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("recovery keeps the decision while its URL names another database of the cluster") {
  Bank bank(both_servers);
  const Database wrong(postgres);
  leave_undelivered(bank, postgres);
  reroute(bank, postgres, wrong.url(), "[timeouts]\ndelivery = \"0s\"\n");
  const Ran refused = run_cli({"recover"});
  CHECK(refused.status == 3);
  CHECK_THAT(refused.output, has("perhaps in another database"));

  reroute(bank, postgres, bank[postgres].url());
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("recovery leaves alone the prepared transactions that are not its own") {
  Bank bank({postgres});
  const std::vector<std::string> gids{"plain", "1_not base64_x", "7_YQ==_Yg=="};
  for (const std::string& gid : gids) bank[postgres].query("BEGIN; PREPARE TRANSACTION '" + gid + "'");
  CHECK(run_cli({"recover"}).status == 0);
  for (const std::string& gid : gids)
    CHECK(bank[postgres].connect().succeeds("ROLLBACK PREPARED '" + gid + "'"));
}

TEST_CASE(
    "a PostgreSQL branch that an administrator finishes the wrong way between the phases is heuristic") {
  const bool decided_commit = GENERATE(true, false);
  const bool committed_by_hand = GENERATE(true, false);
  CAPTURE(decided_commit, committed_by_hand);
  Bank bank(both_servers, HookedResource::config());
  const auto finish = [&] {
    // The branch is listed a moment before it may be finished.
    const std::string gid =
        bank[postgres].query("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")[0][0];
    const std::string command = (committed_by_hand ? "COMMIT PREPARED '" : "ROLLBACK PREPARED '") + gid + "'";
    eventually([&] { return bank[postgres].connect().succeeds(command); });
  };
  const HookedResource other(between_phases(bank, finish, decided_commit ? XA_OK : XA_RBOTHER));
  begin_with_deposit(bank);
  const int result = tx_commit();
  if (decided_commit == committed_by_hand) {
    CHECK(result == (decided_commit ? TX_OK : TX_ROLLBACK));
    CHECK(run_cli({"recover"}).status == 0);
  } else {
    CHECK(result == TX_MIXED);
    CHECK_THAT(flextx_last_error(),
               has("postgres: ") && has(committed_by_hand ? "was committed" : "was rolled back"));
    CHECK(run_cli({"recover"}).status == 3);
  }
}

TEST_CASE("recovery tells whether an administrator finished a PostgreSQL branch against the decision") {
  const bool committed_by_hand = GENERATE(true, false);
  Bank bank(both_servers);
  leave_undelivered(bank, postgres);
  bank[postgres].finish_by_hand(bank[postgres].prepared().at(0), committed_by_hand);
  const Ran ran = run_cli({"recover"});
  CHECK(ran.status == (committed_by_hand ? 0 : 3));
  CHECK_THAT(ran.output, has(committed_by_hand ? "Nothing needs attention" : "was rolled back without"));
}

TEST_CASE("a PREPARE that waits for a lock gives up at the limit for locks") {
  Bank bank(both_servers, "[timeouts]\nlock = \"200ms\"\n");
  const Client holder = hold_deferred_key(bank[postgres]);
  begin_with_deposit(bank);
  run_on_postgres("INSERT INTO late VALUES (1)");
  check_rolled_back(bank, "lock timeout");
}

TEST_CASE("a PREPARE that completes after its application has died is rolled back by a later recovery") {
  Bank bank(both_servers);
  const Client holder = hold_deferred_key(bank[postgres]);
  Process application([&] {
    if (tx_open() != TX_OK) return 1;
    run_on_postgres("SET client_connection_check_interval = 0; SET lock_timeout = 0");
    if (tx_begin() != TX_OK) return 1;
    bank.deposit(5);
    run_on_postgres("INSERT INTO late VALUES (1)");
    return tx_commit();
  });
  REQUIRE(await_lock_waits(bank[postgres]));
  application.kill();
  CHECK(run_cli({"recover"}).status == 0);

  holder.query("ROLLBACK");
  REQUIRE(eventually([&] { return bank[postgres].prepared().size() == 1; }));
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.balances() == bank.everywhere(100));
}

// The setting takes effect only when the checkpointer has read it.
bool commits_wait_for_standby(const Database& database) {
  const Client probe = database.connect();
  PQsendQuery(static_cast<PGconn*>(probe.handle()), Bank::deposit_sql(1, 2).c_str());
  return eventually(
      [&] { return !database.query("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'").empty(); },
      1s);
}

TEST_CASE("a branch that is busy waiting for a standby is rolled back once the wait is over") {
  Bank bank(both_servers, "[timeouts]\nserver = \"3s\"\ndelivery = \"0s\"\n");
  begin_with_deposit(bank);
  {
    const Setting standby(postgres, "synchronous_standby_names", "absent");
    REQUIRE(eventually([&] { return commits_wait_for_standby(bank[postgres]); }));
    CHECK(tx_commit() == TX_ROLLBACK);
  }
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a transaction that the server ends for idling rolls back everywhere") {
  Bank bank(both_servers);
  begin_with_deposit(bank);
  run_on_postgres("SET idle_in_transaction_session_timeout = 1");
  REQUIRE(eventually([&] { return !is_locked(bank[postgres]); }));
  // An application that looks for notifications reads the server's reason, and then the end of the stream.
  PGconn* const connection = flextx_postgres("postgres");
  for (int reads = GENERATE(0, 1, 2); reads > 0; --reads) {
    PQconsumeInput(connection);
    CHECK(PQnotifies(connection) == nullptr);
  }
  check_rolled_back(bank, "idle-in-transaction timeout");
}

}  // namespace
}  // namespace flextx::test
