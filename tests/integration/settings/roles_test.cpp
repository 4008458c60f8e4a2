#include "tests/integration/settings/exercise.hpp"
#include "tests/support/mysql_client.hpp"

namespace flextx::test {
namespace {

std::string rights_on(const std::string& table, const User& user) {
  return "GRANT SELECT, INSERT, UPDATE, DELETE ON " + table + " TO " + user.name();
}

TEST_CASE("a role that a transaction or a step switches to needs no rights on flextx's tables") {
  ServerShop shop(Engine::postgres);
  const User tenant(shop.database());
  // A deferred trigger tells as whom the transaction ends.
  shop.database().query(
      "CREATE FUNCTION as_tenant() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ASSERT current_user = '" +
      tenant.name() +
      "'; RETURN NULL; END $$; "
      "CREATE CONSTRAINT TRIGGER as_tenant AFTER UPDATE ON accounts INITIALLY DEFERRED FOR EACH ROW "
      "EXECUTE FUNCTION as_tenant()");
  std::int64_t balance = Bank::opening_balance;
  for (const Protocols& protocols : shop.each_log()) {
    shop.use(protocols);
    for (const std::string& become : {"SET LOCAL ROLE " + tenant.name(), "SET ROLE " + tenant.name(),
                                      "SELECT set_config('role', '" + tenant.name() + "', true)"}) {
      CAPTURE(protocols, become);
      Manager manager;
      const auto pay = [&](const char* last) {
        PlanBuilder plan("payment");
        plan.add(Step("pay")
                     .resource("postgres")
                     .run(become)
                     .run(Bank::deposit_sql(5))
                     .run("SELECT 5 AS amount")
                     .compensate(become)
                     .compensate(Bank::deposit_sql(-5)));
        plan.add(Step("last").resource("sqlite").after_success("pay").run(last));
        return manager.run(plan.build());
      };
      const PlanReport paid = pay("SELECT 1");
      INFO(paid.reason);
      REQUIRE(paid.committed());
      CHECK(pay("SELECT 1 FROM nowhere").step("pay").effect == StepEffect::undone);
      manager.transact([&](Transaction& transaction) {
        transaction.execute("postgres", become);
        transaction.execute("postgres", Bank::deposit_sql(5));
        transaction.execute("sqlite", Bank::deposit_sql(10));
      });
      CHECK(shop.bank.balances() == shop.bank.everywhere(balance += 10));
    }
  }
}

TEST_CASE("everything works for a login that inherits nothing from its default role") {
  ServerShop shop(Engine::postgres);
  const User owner(shop.database());
  const User login(shop.database());
  shop.database().query("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM " + login.name() +
                        "; GRANT CREATE ON SCHEMA public TO " + owner.name() + "; ALTER ROLE " +
                        login.name() + " NOINHERIT; GRANT " + owner.name() + " TO " + login.name() +
                        "; ALTER ROLE " + login.name() + " SET role = " + owner.name());
  shop.url = login.url();
  shop.use({Engine::postgres});
  const Ran init = run_cli({"init"});
  CHECK_THAT(init.output + init.errors, has("postgres has its tables"));
  shop.exercise_each_log();
  check_doctor_says(0, "it may use public.flextx_steps", "All is well");
}

TEST_CASE("init leaves the tables alone that a role may use and could not have made") {
  const Engine engine = GENERATE(from_range(both_servers));
  ServerShop shop(engine);
  shop.use({engine});
  REQUIRE(run_cli({"init"}).status == 0);
  const User user(shop.database());
  shop.url = user.url();
  shop.use({engine});
  CHECK(run_cli({"init"}).status == 0);
}

TEST_CASE("init only warns of the tables that release 1.0 lacked, unless the configuration needs them") {
  const Engine engine = GENERATE(from_range(both_servers));
  ServerShop shop(engine);
  shop.use({engine});
  REQUIRE(run_cli({"init"}).status == 0);
  shop.database().query("DROP TABLE flextx_keys, flextx_votes");
  const User user(shop.database());
  shop.url = user.url();
  shop.use({engine});
  const Ran warned = run_cli({"init"});
  CHECK(warned.status == 0);
  CHECK_THAT(warned.output, has("idempotency keys will not work: cannot create the table flextx_keys") &&
                                has("isolation across databases will not work"));

  shop.bank.scratch().write("flextx.toml", "isolation = 'serializable'\n" + read_file(shop.bank.config()));
  const Ran failed = run_cli({"init"});
  CHECK(failed.status == 1);
  CHECK_THAT(failed.errors, has(to_string(engine) + ": cannot create the table flextx_votes"));
}

TEST_CASE("a change of the search path leads to no second set of tables") {
  ServerShop shop(Engine::postgres);
  shop.use({Engine::postgres});
  REQUIRE(run_cli({"init"}).status == 0);
  shop.database().query("CREATE SCHEMA later");
  const Settings settings(shop.database(), {{"search_path", "later, public"}});
  CHECK(run_cli({"init"}).status == 0);
  CHECK(shop.database().number("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'flextx%'") == 5);
}

TEST_CASE("doctor names the rights that are missing on flextx's tables") {
  const Engine engine = GENERATE(from_range(both_servers));
  CAPTURE(engine);
  ServerShop shop(engine);
  const Database& database = shop.database();
  const auto log_in_as = [&](const std::string& url, const Protocols& protocols) {
    shop.url = url;
    shop.use(protocols);
  };
  const User user(database);
  if (engine == Engine::mysql && is_oracles_client)
    database.query("GRANT SELECT ON performance_schema.* TO " + user.name());
  log_in_as(user.url(), {});
  check_doctor_says(0, "flextx_steps is missing and may not be created", "flextx init --print");
  log_in_as(database.url(), {});
  check_doctor_says(0, "flextx_steps will be created on first use", "All is well");
  log_in_as(database.url(), {engine});
  REQUIRE(run_cli({"init"}).status == 0);

  if (engine == Engine::mysql) database.query("REVOKE ALL ON " + database.name() + ".* FROM " + user.name());
  database.query(rights_on("accounts", user));
  log_in_as(user.url(), {});
  check_doctor_says(1, "it lacks SELECT, INSERT, UPDATE, DELETE on", "flextx_steps");
  database.query("GRANT SELECT, INSERT, UPDATE ON flextx_steps TO " + user.name());
  check_doctor_says(1, "it lacks DELETE on", "flextx_steps");
  database.query(rights_on("flextx_steps", user));
  check_doctor_says(0, "it may use", "All is well");

  log_in_as(user.url(), {engine});
  for (const std::string table : {"flextx_log", "flextx_runs"})
    database.query("GRANT SELECT, INSERT, UPDATE ON " + table + " TO " + user.name());
  for (const std::string table : {"flextx_log", "flextx_runs"}) {
    check_doctor_says(1, "denied", table);
    database.query(rights_on(table, user));
  }
  check_doctor_says(0, "a row can be written", "All is well");
}

}  // namespace
}  // namespace flextx::test
