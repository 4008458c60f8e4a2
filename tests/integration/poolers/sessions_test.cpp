// What would stay in a pooler's sessions, and configurations that would let it.
#include <mutex>

#include "tests/integration/poolers/pooled_bank.hpp"

namespace flextx::test {
namespace {

TEST_CASE("a statement that would outlast its transaction is refused with the cure, and the work goes on") {
  const std::vector<std::pair<std::string, std::string>> refused{
      {"SET search_path = ''", "SET LOCAL"},
      {"/* local */ set SESSION work_mem = '1MB'", "SET LOCAL"},
      {"SET ROLE NONE", "SET LOCAL"},
      {"SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY", "SET LOCAL"},
      {"RESET ALL", "SET LOCAL"},
      {"SELECT set_config('work_mem', '1MB', false)", "third argument"},
      {"SELECT pg_catalog.\"set_config\"('work_mem', concat('1', 'MB'), NOT true)", "third argument"},
      {"UPDATE pg_catalog.pg_settings SET setting = '1024' WHERE name = 'work_mem'", "SET LOCAL"},
      {"LISTEN news", "does not go through the pooler"},
      {"DEALLOCATE ALL", "does not go through the pooler"},
      {"PREPARE mine AS SELECT 1", "with parameters"},
      {"DECLARE mine CURSOR WITH HOLD FOR SELECT 1", "without"},
      {"SELECT pg_advisory_lock(1)", "pg_advisory_xact_lock"},
      {"UPDATE accounts SET balance = 0 WHERE PG_TRY_ADVISORY_LOCK_SHARED (1)", "pg_advisory_xact_lock"},
      {"CREATE TEMP TABLE mine (id int)", "ON COMMIT DROP"},
      {"CREATE GLOBAL TEMPORARY TABLE mine (id int) ON COMMIT DELETE ROWS", "ON COMMIT DROP"},
      {"CREATE TABLE IF NOT EXISTS pg_temp.mine (id int)", "ON COMMIT DROP"},
      {"CREATE OR REPLACE TEMP VIEW mine AS SELECT 1", "ON COMMIT DROP"},
      {"SELECT 1 INTO TEMP mine", "ON COMMIT DROP"}};
  PooledBank pooled(1, Keys::pooler);
  Manager manager;
  for (const auto& [statement, cure] : refused) {
    CAPTURE(statement);
    Transaction transaction = manager.begin();
    CHECK_THROWS_WITH(transaction.execute("postgres", statement), has("the pooler lends") && has(cure));
    CHECK_THROWS_WITH(transaction.stream("postgres", statement, {}, [](const RowView&) {}), has(cure));
    transaction.execute("postgres", Bank::deposit_sql(1));
    transaction.commit();

    Batch batch;
    batch.add("postgres", Bank::deposit_sql(1));
    batch.add("postgres", statement);
    CHECK_THROWS_WITH(manager.commit(batch), has(cure));
  }
  CHECK(pooled.bank.balances().front() == 100 + std::ssize(refused));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("statements that end with their transaction, or only look like the others, are accepted") {
  PooledBank pooled(1, Keys::pooler);
  Manager manager;
  Transaction transaction = manager.begin();
  for (const char* const statement :
       {"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "SET LOCAL work_mem = '1MB'",
        "SET CONSTRAINTS ALL DEFERRED", "SELECT set_config('work_mem', concat('2', 'MB'), TRUE)",
        "SELECT pg_advisory_xact_lock(1)", "SELECT 'pg_advisory_lock(1)' -- set_config('a.b', '', false)",
        "SELECT setting FROM pg_settings", "CREATE TEMP TABLE mine (id int) ON COMMIT DROP",
        "CREATE TABLE temp (temp int)", "WITH one AS (SELECT 1) INSERT INTO temp SELECT * FROM one",
        "DECLARE mine CURSOR FOR SELECT 1", "NOTIFY news"}) {
    CAPTURE(statement);
    CHECK_NOTHROW(transaction.execute("postgres", statement));
  }
  transaction.commit();
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("flextx leaves nothing in a session when its own last statement fails, or guards a commit") {
  PooledBank pooled(1, GENERATE(Keys::none, Keys::pooler));
  pooled.add_keys("guard_commit = true\n");
  pooled.postgres().query(
      "CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'; "
      "CREATE CONSTRAINT TRIGGER later AFTER INSERT ON transfers INITIALLY DEFERRED "
      "FOR EACH ROW EXECUTE PROCEDURE nothing()");
  Manager manager;
  // A group of such batches fails in flextx's own check, and they then run alone.
  std::vector<std::future<std::vector<Result>>> batches;
  for (int id = 0; id < 8; ++id) {
    Batch batch;
    batch.add("postgres", "INSERT INTO transfers VALUES (:id)", {{"id", id}});
    batches.push_back(manager.commit_async(batch, {.combine = true}));
  }
  for (auto& batch : batches) batch.get();
  CHECK(pooled.postgres().number("SELECT COUNT(*) FROM transfers") == 8);

  Transaction transaction = manager.begin();
  deposit_in_both(transaction);
  CHECK_FALSE(Client(Engine::postgres, transaction.postgres("postgres")).succeeds("COMMIT"));
  CHECK_THROWS(transaction.commit());
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(100));
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("flextx's pool resets no session behind a declared pooler") {
  PooledBank pooled(1, Keys::pooler);
  pooled.add_keys("pool = { max = 2 }\n");
  const Client bystander = pooled.pooler.connect();
  bystander.query("PREPARE theirs AS SELECT 7");
  Manager manager;
  Transaction transaction = manager.begin();
  Client(Engine::postgres, transaction.postgres("postgres")).query(Bank::deposit_sql(1));
  transaction.commit();
  manager.transact([](Transaction& next) { deposit_in_both(next); });
  CHECK(bystander.number("EXECUTE theirs") == 7);
}

TEST_CASE("a pooler in transaction mode that is not declared works, and is reported once with the cure") {
  static std::mutex mutex;
  static std::vector<std::string> warnings;
  warnings.clear();
  flextx_set_diagnostics(
      [](const flextx_diagnostic* told, void*) {
        const std::lock_guard lock(mutex);
        if (std::string_view(told->event) == "notice") warnings.emplace_back(told->message);
      },
      nullptr);
  const std::string mode = GENERATE("transaction", "session");
  Bank bank(both_servers, patient);
  const PgBouncer pooler(bank[Engine::postgres], mode);
  pooler.take_over(bank.config(), Keys::none);
  {
    Manager manager;
    run_clients(
        3, [&](int) { manager.transact([](Transaction& transaction) { deposit_in_both(transaction); }); });
  }
  flextx_set_diagnostics(nullptr, nullptr);
  CHECK(bank.balances() == bank.everywhere(103));
  REQUIRE(warnings.size() == (mode == "transaction" ? 1 : 0));
  for (const std::string& warning : warnings)
    CHECK_THAT(warning, has("postgres: ") && has("add pooler = \"transaction\""));
}

std::string failure_of_a_deposit() try {
  Manager().transact([](Transaction& transaction) { deposit_in_both(transaction); }, 1);
  return "none";
} catch (const Error& error) {
  return error.what();
}

TEST_CASE("what would change the sessions of a pooler that is not declared is refused before it does") {
  PooledBank pooled(2, Keys::none);
  SECTION("a backup") {
    CHECK_THAT(run_cli({"backup", pooled.bank.scratch() / "backup"}).errors,
               has("pg_dump") && has("direct_url"));
  }
  SECTION("keys") {
    pooled.add_keys(GENERATE("on_connect = [\"SET work_mem = '1MB'\"]\n", "pool = { max = 2 }\n"));
    CHECK_THAT(failure_of_a_deposit(), has("add pooler = \"transaction\""));
    CHECK_THAT(run_cli({"doctor"}).output, has("add pooler = \"transaction\""));
  }
  CHECK(pooled.leftovers().empty());
}

TEST_CASE("a table log behind a pooler needs a direct_url that leads past it") {
  PooledBank pooled(2, Keys::pooler, {Engine::postgres});
  CHECK_THAT(failure_of_a_deposit(), has("table log") && has("direct_url"));
  pooled.add_keys("direct_url = \"" + pooled.pooler.url() + "\"\n");
  CHECK_THAT(failure_of_a_deposit(), has("its direct_url leads to a pooler in transaction mode"));
}

TEST_CASE("a direct_url that leads to another database is refused before any work is done") {
  PooledBank pooled(2, Keys::pooler);
  const Database another(Engine::postgres);
  pooled.add_keys("direct_url = \"" + another.url() + "\"\n");
  CHECK_THAT(failure_of_a_deposit(), has(another.name()) && has("point both at the same database"));
  CHECK_THAT(run_cli({"doctor"}).output, has("point both at the same database"));
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(100));
  // These use only the direct URL.
  CHECK(eventually([] { return has("point both at the same database").match(run_cli({"list"}).output); }));
}

TEST_CASE("no branch is prepared on a server that a pooler has been pointed at since flextx connected") {
  PooledBank pooled(2, Keys::pooler_and_direct_url);
  const Database other(Engine::postgres);
  other.query("CREATE TABLE accounts AS SELECT 1 AS id, 100 AS balance");
  Manager manager;
  const auto deposit = [&] {
    Transaction tx = manager.begin();
    for (const Database& database : pooled.bank.databases())
      tx.execute(to_string(database.engine()), Bank::deposit_sql(1));
    tx.commit();
  };
  deposit();
  pooled.pooler.lead_to(other);
  CHECK_THROWS_WITH(deposit(), has("is another one now"));
  CHECK_THROWS_WITH(deposit(), has("point both at the same database"));
  CHECK(other.number("SELECT balance FROM accounts") == 100);
  CHECK(pooled.bank.balances() == pooled.bank.everywhere(101));
}

TEST_CASE("doctor accepts a declared pooler, and says what a direct_url would add") {
  const auto [keys, status, words] =
      GENERATE(table<Keys, int, std::string>({{Keys::none, 1, "add pooler = \"transaction\""},
                                              {Keys::pooler, 0, "add a direct_url"},
                                              {Keys::pooler_and_direct_url, 0, "direct_url leads past it"}}));
  const PooledBank pooled(2, keys);
  const Ran doctor = run_cli({"doctor"});
  CHECK_THAT(doctor.output, has(words));
  CHECK(doctor.status == status);
}

TEST_CASE("a mistake in the keys for a pooler is named with its cure, and without a password") {
  const std::string url = "url = 'postgresql://app@127.0.0.1/orders'\n";
  const std::string pooled = url + "pooler = 'transaction'\n";
  const std::vector<std::pair<std::string, std::string>> mistakes{
      {url + "pooler = 'session'", "remove the key for one in session mode"},
      {url + "pooler = true", "pooler = \"transaction\""},
      {url + "direct_url = 'postgresql://127.0.0.1/orders'", "add pooler = \"transaction\""},
      {"url = 'mysql://app@127.0.0.1/stock'\npooler = 'transaction'", "only PostgreSQL"},
      {pooled + "direct_url = 'mysql://app:s3cret@127.0.0.1/stock'", "start it with postgresql://"},
      {pooled + "direct_url = 'postgresql://app:s3cret@127.0.0.1:x/orders'", "port is not a number"},
      {pooled + "direct_url = 'postgresql://app:s3cret@127.0.0.1/orders'\npassword = 'x'",
       "keep one of the two"},
      {pooled + "on_connect = ['SET work_mem = 1024']", "ALTER ROLE"},
      {pooled + "pool = { reset = 'always' }", "remove 'reset'"}};
  const Scratch scratch;
  for (const auto& [keys, cure] : mistakes) {
    CAPTURE(keys);
    const auto file =
        scratch.write("flextx.toml", "name = 'shop'\n[log]\ndirectory = 'log'\n[resources.orders]\n" + keys);
    CHECK_THROWS_WITH(Manager(file), has("flextx.toml:") && has(cure) && !has("s3cret"));
  }
}

}  // namespace
}  // namespace flextx::test
