#include <flextx/flextx.h>

#include <flextx/plan.hpp>

#include "tests/integration/isolation/helpers.hpp"
#include "tests/integration/services/services.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/pgbouncer.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::test {
namespace {

constexpr const char* postgres_vote = "SAVEPOINT flextx_vote";

bool is_conflict(const std::function<void()>& work) try {
  work();
  return false;
} catch (const RolledBack& error) {
  UNSCOPED_INFO(error.what());
  return error.is_retryable();
}

std::function<void(Manager&)> read_and_write(Engine read, Engine written) {
  return [=](Manager& manager) {
    Transaction tx = manager.begin(serializable);
    balance_in(tx, to_string(read));
    tx.execute(to_string(written), Bank::deposit_sql(1));
    tx.commit();
  };
}

void overwrite(Manager& manager, Engine engine) {
  Transaction tx = manager.begin(serializable);
  tx.execute(to_string(engine), Bank::deposit_sql(1));
  tx.commit();
}

bool has_serializable_branch(const Database& database) {
  return std::ranges::any_of(database.prepared(), [](const xa::Xid& xid) {
    return tm::is_serializable(tm::parse_xid(xid).value().transaction);
  });
}

void make_default(const Bank& bank) {
  bank.scratch().write("flextx.toml", "isolation = \"serializable\"\n" + read_file(bank.config()));
}

TEST_CASE(
    "of two that each read one database and write the other, one commits, though each alone would let both") {
  const Engine engine = GENERATE(from_range(all_engines));
  const bool has_table_log = GENERATE(false, true);
  const bool is_global = GENERATE(true, false);
  CAPTURE(engine, has_table_log, is_global);
  const Bank other({engine});
  Bank bank({Engine::postgres}, Bank::resource("other", other.databases().front().url()),
            {has_table_log ? std::optional(Engine::postgres) : std::nullopt});
  Manager manager;
  const TransactionOptions each_alone{
      .isolation_of = {{"postgres", Isolation::serializable}, {"other", Isolation::serializable}}};
  Transaction first = manager.begin(is_global ? serializable : each_alone);
  Transaction second = manager.begin(is_global ? serializable : each_alone);
  balance_in(first, "postgres");
  balance_in(second, "other");
  if (engine == Engine::postgres) balance_in(first, "other", 2);
  second.execute("postgres", Bank::deposit_sql(1));
  second.commit();
  CHECK(is_conflict([&] {
          first.execute("other", Bank::deposit_sql(1));
          first.commit();
        }) == is_global);
  CHECK(other.balances() == other.everywhere(is_global ? 100 : 101));
}

TEST_CASE("nobody overwrites what a branch that is prepared on PostgreSQL has read") {
  Bank bank(both_servers, impatient);
  Manager manager;
  overwrite(manager, Engine::postgres);
  HeldWork reader(bank, Engine::mysql, "XA PREPARE", read_and_write(Engine::postgres, Engine::mysql));
  REQUIRE(eventually([&] { return has_serializable_branch(bank[Engine::postgres]); }));
  const bool restarts = GENERATE(false, true);
  if (restarts) restart_server(Engine::postgres);
  const auto& error = thrown_by<RolledBack>([&] { overwrite(manager, Engine::postgres); });
  CHECK(error.is_retryable());
  CHECK_THAT(error.what(), has(restarts ? "stays prepared" : "could not serialize"));
  reader.finish();
  CHECK(eventually([&] { return !is_conflict([&] { overwrite(manager, Engine::postgres); }); }));
  CHECK(bank.balances() == std::vector<std::int64_t>{102, 101});
}

TEST_CASE(
    "nobody overwrites what a branch that is prepared on MySQL has read, whatever becomes of its "
    "connection") {
  Bank bank(both_servers, impatient);
  Manager manager;
  overwrite(manager, Engine::mysql);
  std::promise<std::string> connection;
  HeldWork reader(bank, Engine::postgres, postgres_vote, [&](Manager& own) {
    Transaction tx = own.begin(serializable);
    connection.set_value(connection_id(Engine::mysql, handle_of(tx, Engine::mysql)));
    balance_in(tx, "mysql");
    tx.execute("postgres", Bank::deposit_sql(1));
    tx.commit();
  });
  REQUIRE(eventually([&] { return !bank[Engine::mysql].prepared().empty(); }));
  const bool restarts = GENERATE(false, true);
  restarts ? restart_server(Engine::mysql)
           : end_connection(bank[Engine::mysql], connection.get_future().get());
  CHECK(is_conflict([&] { overwrite(manager, Engine::mysql); }));
  CHECK(bank[Engine::mysql].number("SELECT balance FROM accounts WHERE id = 1") == 101);
  // Its own process may find the vote lost with the connection.
  try {
    reader.finish();
  } catch (const RolledBack& error) {
    CHECK_THAT(error.what(), has("mysql"));
  }
  CHECK(eventually([&] { return !is_conflict([&] { overwrite(manager, Engine::mysql); }); }));
}

TEST_CASE("a serializable reader of SQLite is prepared, so that its lock outlasts its process") {
  Bank bank({Engine::postgres, Engine::sqlite});
  HeldWork reader(bank, Engine::postgres, postgres_vote, read_and_write(Engine::sqlite, Engine::postgres));
  CHECK(eventually([&] { return bank[Engine::sqlite].prepared().size() == 1; }));
  reader.finish();
  CHECK(bank.balances() == std::vector<std::int64_t>{101, 100});
}

TEST_CASE("a serializable audit fails if it has seen half of a transfer, and cannot write") {
  const Protocols protocols = GENERATE(from_range(every_log));
  const bool is_read_only = GENERATE(true, false);
  CAPTURE(protocols, is_read_only);
  const Bank bank(all_engines, "", protocols);
  Manager manager;
  const TransactionOptions options{.isolation = Isolation::serializable, .read_only = is_read_only};
  Transaction audit = manager.begin(options);
  CHECK(balance_in(audit, "postgres") == 100);
  manager.transact(serializable, [&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  CHECK(balance_in(audit, "mysql") == 101);
  CHECK(is_conflict([&] { audit.commit(); }));
  CHECK(balances_in(bank, manager.begin(options)) == bank.everywhere(101));
  for (const Engine engine : is_read_only ? all_engines : std::vector<Engine>())
    CHECK_THROWS_AS(manager.begin(options).execute(to_string(engine), Bank::deposit_sql(1)), StatementError);
}

TEST_CASE("what was read after a savepoint stays locked after a rollback to it, whoever has set it") {
  Bank bank({Engine::mysql});
  const Database& database = bank[Engine::mysql];
  const std::string undone_read =
      "DECLARE n INT; SAVEPOINT s; SELECT balance INTO n FROM accounts WHERE id = 1; ROLLBACK TO s; ";
  database.query("CREATE PROCEDURE peek() BEGIN " + undone_read + "END");
  database.query("CREATE FUNCTION peeked() RETURNS INT READS SQL DATA BEGIN " + undone_read +
                 "RETURN n; END");
  const auto with_savepoint = [](const std::function<void(const std::string&)>& run) {
    for (const char* sql : {"SAVEPOINT s", "SELECT balance FROM accounts WHERE id = 1", "ROLLBACK TO s"})
      run(sql);
  };
  const std::map<std::string, std::function<void(Transaction&)>> ways{
      {"a child",
       [](Transaction& tx) {
         Transaction child = tx.child();
         balance_in(child, "mysql");
         child.rollback();
       }},
      {"execute",
       [&](Transaction& tx) { with_savepoint([&](const auto& sql) { tx.execute("mysql", sql); }); }},
      {"the handle",
       [&](Transaction& tx) {
         with_savepoint([&](const auto& sql) { handle_of(tx, Engine::mysql).query(sql); });
       }},
      {"a procedure", [](Transaction& tx) { tx.execute("mysql", "CALL peek()"); }},
      {"a function", [](Transaction& tx) { tx.execute("mysql", "SELECT peeked()"); }}};
  for (const auto& [name, read] : ways) {
    Manager manager;
    // A connection that has been used starts its branches in another way.
    for (const int round : {1, 2, 3}) {
      CAPTURE(name, round);
      Transaction tx = manager.begin(serializable);
      tx.execute("mysql", "SELECT 1");
      read(tx);
      CHECK(is_locked(database));
      tx.commit();
    }
  }
}

TEST_CASE("nothing comes between two statements of a serializable branch on MySQL") {
  const Bank bank({Engine::mysql});
  Manager manager;
  Transaction tx = manager.begin(serializable);
  tx.execute("mysql", "INSERT IGNORE INTO accounts VALUES (1, 0)");
  CHECK(tx.execute("mysql", "SHOW WARNINGS").rows.size() == 1);
  CHECK(handle_of(tx, Engine::mysql).query("SHOW WARNINGS").size() == 1);
}

TEST_CASE("behind a pooler, where no restart shows, each serializable branch waits for the prepared ones") {
  Bank bank(both_servers, impatient);
  const Database& database = bank[Engine::postgres];
  const PgBouncer pooler(database, "transaction");
  Manager manager(bank.scratch().write(
      "pooled.toml", boost::replace_first_copy(read_file(bank.config()), database.url(), pooler.url())));
  overwrite(manager, Engine::postgres);
  HeldWork reader(bank, Engine::mysql, "XA PREPARE", read_and_write(Engine::postgres, Engine::mysql));
  REQUIRE(eventually([&] { return has_serializable_branch(database); }));
  CHECK_THROWS_WITH(overwrite(manager, Engine::postgres), has("stays prepared"));
  reader.finish();
}

TEST_CASE("neither side of a call between services can be serializable") {
  Services services;
  services.bank.scratch().write("stock.toml",
                                "isolation = 'serializable'\n" + read_file(services.config("stock")));
  Manager shop(services.config("shop"));
  Manager stock(services.config("stock"));
  CHECK_THROWS_WITH(shop.begin(serializable).call("stock"),
                    has("stock: it cannot be part of a serializable"));
  Transaction top = shop.begin();
  CHECK_THROWS_WITH(stock.join(top.call("stock")), has("which a part of another's transaction cannot keep"));
}

TEST_CASE("helpers are replaced, and none stays with an idle or a closed manager") {
  Bank bank({Engine::postgres});
  const Database& database = bank[Engine::postgres];
  {
    Manager manager;
    std::set<xa::Xid> helpers;
    CHECK(eventually([&] {
      overwrite(manager, Engine::postgres);
      std::ranges::copy(database.prepared(), std::inserter(helpers, helpers.end()));
      return helpers.size() >= 3;
    }));
    CHECK(eventually([&] { return database.prepared().empty(); }));
    overwrite(manager, Engine::postgres);
  }
  CHECK(database.prepared().empty());
  CHECK(database.number("SELECT COUNT(*) FROM flextx_votes") == 0);
}

TEST_CASE("recovery ends the helper of a killed program") {
  const Bank bank({Engine::postgres}, "", GENERATE(Protocols(), Protocols{Engine::postgres}));
  Process program([] {
    Manager manager;
    overwrite(manager, Engine::postgres);
    return raise(SIGKILL);
  });
  REQUIRE(program.wait() == killed);
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a vote fails if somebody has ended its helper") {
  Bank bank({Engine::postgres});
  HeldWork work(bank, Engine::postgres, postgres_vote,
                [](Manager& own) { overwrite(own, Engine::postgres); });
  bank[Engine::postgres].finish_by_hand(bank[Engine::postgres].prepared().at(0), false);
  const auto& error = thrown_by<RolledBack>([&] { work.finish(); });
  CHECK(error.is_retryable());
  CHECK_THAT(error.what(), has("helper"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a MySQL branch that cannot write its vote is rolled back") {
  Bank bank(both_servers);
  Manager manager;
  overwrite(manager, Engine::mysql);
  bank[Engine::mysql].query("ALTER TABLE flextx_votes ADD CONSTRAINT flextx_votes_closed CHECK (looks > 1)");
  CHECK_THROWS_WITH(read_and_write(Engine::mysql, Engine::postgres)(manager), has("flextx_votes"));
  CHECK(bank[Engine::mysql].prepared().empty());
  CHECK(bank.balances() == std::vector<std::int64_t>{100, 101});
}

TEST_CASE("the configuration makes TX, batches, own connections and flextx exec serializable") {
  Bank bank(all_engines, "", GENERATE(from_range(every_log)));
  make_default(bank);
  Manager manager;
  const auto overtakes_reader = [&](const std::function<void()>& deposit) {
    Transaction reader = manager.begin();
    balance_in(reader, "postgres");
    deposit();
    return is_conflict([&] { reader.commit(); });
  };
  const std::string deposit = Bank::deposit_sql(1);
  CHECK(overtakes_reader([&] {
    REQUIRE((tx_open() == TX_OK && tx_begin() == TX_OK));
    bank.deposit(1);
    REQUIRE(tx_commit() == TX_OK);
  }));
  CHECK(overtakes_reader([&] {
    manager.commit(Batch().add("postgres", deposit).add("mysql", deposit).add("sqlite", deposit),
                   {.combine = true});
  }));
  CHECK(overtakes_reader([&] {
    std::vector<Client> own;
    Transaction tx = manager.begin({.key = "once"});
    for (const Engine engine : all_engines) enlist_own(tx, engine, own.emplace_back(bank[engine].connect()));
    for (const Client& client : own) client.query(deposit);
    tx.commit();
  }));
  CHECK(overtakes_reader([&] {
    REQUIRE(run_cli({"exec", "postgres=" + deposit, "mysql=" + deposit, "sqlite=" + deposit}).status == 0);
  }));
  CHECK(bank.balances() == bank.everywhere(104));
  CHECK(run_cli({"exec", "--isolation", "read-committed", "postgres=SHOW transaction_isolation"}).output ==
        "read committed\n");
}

TEST_CASE("what cannot be serializable is refused by name") {
  const HookedResource hooked;
  const Bank bank(both_servers, HookedResource::config(), {{}, {Engine::mysql}});
  make_default(bank);
  Manager manager;
  CHECK_THROWS_WITH(manager.begin().execute("mysql", "SELECT 1"),
                    has("mysql: it cannot be part") && has("logical log"));
  CHECK_THROWS_WITH(manager.begin().enlist("hooked"), has("hooked: it cannot be part of a serializable"));
  CHECK_THROWS_WITH(manager.begin({.isolation_of = {{"postgres", Isolation::read_committed}}}),
                    has("postgres: it cannot"));
  CHECK_THROWS_WITH(
      manager.run(PlanBuilder("one").add(Step("a").resource("postgres").run("SELECT 1")).build()),
      has("a plan cannot keep"));

  Transaction lowered = manager.begin();
  lowered.execute("postgres", "SET TRANSACTION ISOLATION LEVEL READ COMMITTED");
  lowered.execute("postgres", Bank::deposit_sql(1));
  CHECK_THROWS_WITH(lowered.commit(), has("has lowered the isolation level"));
  CHECK(bank.balances() == bank.everywhere(100));

  bank.scratch().write("flextx.toml",
                       boost::replace_first_copy(read_file(bank.config()), "serializable", "snapshot"));
  CHECK_THROWS_WITH(Manager(bank.config()), has("'snapshot' cannot be the default level"));
}

}  // namespace
}  // namespace flextx::test
