// Each group holds settings that do not mask each other.
#include "tests/integration/settings/exercise.hpp"
#include "tests/support/pgbouncer.hpp"

namespace flextx::test {
namespace {

TEST_CASE("everything works on a PostgreSQL with other ways to read and write text") {
  ServerShop shop(Engine::postgres);
  const Settings settings(shop.database(), {{"lc_messages", "'fr_FR.UTF-8'"},
                                            {"lc_numeric", "'fr_FR.UTF-8'"},
                                            {"lc_monetary", "'fr_FR.UTF-8'"},
                                            {"TimeZone", "'Pacific/Chatham'"},
                                            {"DateStyle", "'German, DMY'"},
                                            {"IntervalStyle", "'sql_standard'"},
                                            {"extra_float_digits", "-15"},
                                            {"bytea_output", "'escape'"},
                                            {"client_encoding", "'LATIN1'"},
                                            {"standard_conforming_strings", "off"},
                                            {"backslash_quote", "off"},
                                            {"quote_all_identifiers", "on"},
                                            {"array_nulls", "off"},
                                            {"transform_null_equals", "on"},
                                            {"default_transaction_isolation", "'repeatable read'"}});
  shop.exercise_each_log();
  check_doctor_says(0, "ok      plans", "All is well");
}

TEST_CASE("everything works on a PostgreSQL with timeouts and a search path of its own") {
  ServerShop shop(Engine::postgres);
  // The application's functions come before the catalog's.
  shop.database().query(
      "CREATE SCHEMA \"Odd name\"; "
      "CREATE FUNCTION public.txid_current() RETURNS bigint RETURN 0; "
      "CREATE FUNCTION public.encode(bytea, text) RETURNS text RETURN 'no'");
  Values values{{"search_path", "\"Odd name\", public, pg_catalog"},
                {"statement_timeout", "'9s'"},
                {"lock_timeout", "'8s'"},
                {"idle_in_transaction_session_timeout", "'9s'"},
                {"idle_session_timeout", "'9s'"},
                {"synchronous_commit", "off"},
                {"plan_cache_mode", "force_generic_plan"},
                {"row_security", "off"},
                {"track_activities", "off"},
                {"session_replication_role", "replica"}};
  if (server_version(Engine::postgres) >= 170000) values.emplace_back("transaction_timeout", "'30s'");
  const Settings settings(shop.database(), values);
  shop.exercise_each_log();
  check_doctor_says(0, "idle_in_transaction_session_timeout can end a branch", "above timeouts.lock");
}

TEST_CASE("a serializable default works but for the logical log where doctor and the error name it") {
  ServerShop shop(Engine::postgres);
  const Settings settings(shop.database(), {{"default_transaction_isolation", "serializable"},
                                            {"default_transaction_deferrable", "on"}});
  for (const Protocols& protocols : {Protocols{}, Protocols{Engine::postgres}}) {
    CAPTURE(protocols);
    shop.use(protocols);
    shop.exercise();
  }
  shop.use({std::nullopt, {Engine::postgres}});
  check_doctor_says(1, "default_transaction_isolation is serializable", "two-phase");
  Manager manager;
  CHECK_THROWS_WITH(shop.deposit(manager).commit(), has("SERIALIZABLE"));
}

TEST_CASE("a step can set its isolation level on a connection that has run no step before") {
  const Bank bank({Engine::postgres});
  Manager manager;
  const auto pay = [&](int account) {
    PlanBuilder plan("payment");
    plan.add(Step("pay")
                 .resource("postgres")
                 .run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
                 .run(Bank::deposit_sql(5, account))
                 .compensate(Bank::deposit_sql(-5, account)));
    plan.add(Step("check").resource("postgres").after_success("pay").run("SELECT 1"));
    return manager.run(plan.build()).reason;
  };
  std::vector<Transaction> occupants;
  for (int account = 1; account <= 3; ++account) {
    CHECK(pay(account).empty());
    occupants.emplace_back(manager.begin()).execute("postgres", "SELECT 1");
  }
}

TEST_CASE("a PostgreSQL that ends idle sessions costs no transaction") {
  ServerShop shop(Engine::postgres);
  shop.use({Engine::postgres});
  Manager manager;
  Transaction first = shop.deposit(manager);
  first.execute("postgres", "SET idle_session_timeout = 50");
  const std::string pid =
      std::to_string(first.execute("postgres", "SELECT pg_backend_pid()").rows[0][0].integer());
  first.commit();
  REQUIRE(eventually(
      [&] { return shop.database().query("SELECT 1 FROM pg_stat_activity WHERE pid = " + pid).empty(); }));
  shop.deposit(manager).commit();
  CHECK(shop.bank.balances() == shop.bank.everywhere(110));
}

TEST_CASE("doctor and the error name a PostgreSQL whose transactions are read-only") {
  ServerShop shop(Engine::postgres);
  const Settings settings(shop.database(), {{"default_transaction_read_only", "on"}});
  for (const Protocols& protocols : shop.each_log()) {
    CAPTURE(protocols);
    shop.use(protocols);
    check_doctor_says(1, "transactions are read-only", "default_transaction_read_only off");
    const auto transfer = [&] {
      Manager manager;
      shop.deposit(manager).commit();
    };
    CHECK_THROWS_WITH(transfer(), has("read-only"));
  }
  CHECK(shop.bank.balances() == shop.bank.everywhere(100));
}

TEST_CASE("doctor sees a PgBouncer and faults its transaction mode") {
  Bank bank({Engine::postgres});
  check_doctor_says(0, "pooler: none", "All is well");
  const std::string mode = GENERATE("transaction", "session");
  const PgBouncer pooler(bank[Engine::postgres], mode);
  bank.configure(Bank::resource("postgres", pooler.url()));
  check_doctor_says(mode == "session" ? 0 : 1, "behind this pooler", "connect to PostgreSQL directly");
}

}  // namespace
}  // namespace flextx::test
