#include "tests/integration/scripts/clients.hpp"
#include "tests/support/administration.hpp"

namespace flextx::test {
namespace {

Ran dry_run(std::vector<std::string> arguments) {
  arguments.insert(arguments.begin(), {"exec", "--dry-run"});
  return run_cli(arguments);
}

TEST_CASE("a dry run shows what its statements give and leaves nothing behind") {
  const Protocols protocols =
      GENERATE(Protocols{}, Protocols{Engine::postgres}, Protocols{std::nullopt, {Engine::postgres}});
  CAPTURE(protocols);
  const Bank bank(all_engines, "", protocols);
  const std::string work =
      "=BEGIN; " + Bank::deposit_sql(5) + "; SELECT balance FROM accounts WHERE id = 1; COMMIT";
  std::vector<std::string> everywhere{"postgres" + work, "mysql" + work, "sqlite" + work};
  for (const std::string& alone : everywhere) {
    CHECK_THAT(dry_run({"--json", alone}).output,
               has(R"("dry_run":true,"outcome":"rolled_back")") && has("[[105]]") && has(R"("ok":true)"));
  }
  const Ran ran = dry_run(everywhere);
  CHECK(ran.status == 0);
  CHECK(ran.output == "105\n105\n105\n");
  CHECK_THAT(ran.errors, has("mysql: 2 statements, 2 rows") && has("has been rolled back"));
  if (protocols.logical.empty()) {
    everywhere.insert(everywhere.end(), {"--isolation", "serializable"});
    CHECK(dry_run(everywhere).output == ran.output);
    CHECK(dry_run({"--isolation", "snapshot", "postgres=SELECT 1", "mysql=SELECT 2"}).output == "1\n2\n");
  }
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.leftovers().empty());
}

TEST_CASE("a dry run fails exactly where the commit would") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  Bank bank(all_engines, "", protocols);
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url()) +
                 Bank::resource("mysql", bank[Engine::mysql].url()) +
                 Bank::resource("sqlite", bank[Engine::sqlite].url() + "?foreign_keys=on"));
  for (const Engine engine : {Engine::postgres, Engine::sqlite})
    bank[engine].query("CREATE TABLE cards (id INT REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)");
  const std::string partner = "mysql=" + Bank::deposit_sql(0);
  const std::string orphan = "=INSERT INTO cards VALUES (999)";
  const std::string temporary = "postgres=CREATE TEMP TABLE t (i INT)";
  for (auto [arguments, status] : std::vector<std::pair<std::vector<std::string>, int>>{
           {{"postgres" + orphan}, 1},
           {{"postgres" + orphan, partner}, 1},
           {{"sqlite" + orphan}, 1},
           {{"sqlite" + orphan, partner}, 1},
           {{"sqlite=CREATE TABLE t (i INT)", partner}, 1},
           {{"sqlite=CREATE TABLE t (i INT)", "postgres=SELECT 1"}, 0},
           {{temporary}, 0},
           {{temporary, partner}, protocols.log_host ? 0 : 1}}) {
    CAPTURE(protocols, arguments);
    const Ran dry = dry_run(arguments);
    arguments.insert(arguments.begin(), "exec");
    const Ran real = run_cli(arguments);
    CAPTURE(dry.errors, real.errors);
    CHECK(real.status == status);
    CHECK(dry.status == status);
    if (status != 0) CHECK(dry.errors == real.errors);
  }
}

TEST_CASE("a dry run refuses by line what a rollback would not undo") {
  Bank bank(both_servers);
  bank[Engine::postgres].query(R"(
      CREATE SEQUENCE numbers;
      CREATE FUNCTION restart() RETURNS bigint LANGUAGE sql AS $$SELECT setval('numbers', 70)$$;
      CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM restart(); RETURN NULL; END';
      CREATE TRIGGER fire AFTER INSERT ON transfers EXECUTE FUNCTION fire())");
  const Database other(Engine::mysql);
  other.query("CREATE TABLE audit (i INT) ENGINE = MyISAM");
  for (const auto& [engine, sql] : std::vector<std::pair<Engine, std::string>>{
           {Engine::postgres, "SELECT pg_catalog.setval('public.numbers', 70, true)"},
           {Engine::postgres, "DO $$BEGIN PERFORM SETVAL('numbers', 70); END$$"},
           {Engine::postgres, "INSERT INTO transfers VALUES (1)"},
           {Engine::postgres, "CREATE VIEW public.v AS SELECT restart(); TABLE v"},
           {Engine::postgres, "SELECT pg_stat_reset()"},
           {Engine::postgres, "COPY accounts TO '/nonexistent/accounts'"},
           {Engine::mysql, "SELECT 1 INTO OUTFILE '/nonexistent/one'"},
           {Engine::mysql, "/*!40101 SET @a = 1, @@GLOBAL.max_connections = @@max_connections */"},
           {Engine::mysql, "SET GLOBAL max_connections = @@max_connections"},
           {Engine::mysql, "EXECUTE hidden"},
           {Engine::mysql, "INSERT INTO `" + other.name() + "`.audit VALUES (1)"}}) {
    CAPTURE(sql);
    const Ran ran = exec_file(bank, engine, Bank::deposit_sql(5) + ";\n" + sql, {"--dry-run"});
    CHECK(ran.status == 2);
    CHECK_THAT(ran.errors, has("script.sql:2: a dry run c"));
  }
  CHECK(dry_run({"postgres=CREATE SEQUENCE fresh; SELECT setval('fresh', 7), 'setval('",
                 "mysql=SET @a = @@GLOBAL.max_connections"})
            .output == "7\tsetval(\n");

  bank[Engine::mysql].query("CREATE TRIGGER audit AFTER UPDATE ON accounts FOR EACH ROW INSERT INTO " +
                            other.name() + ".audit VALUES (1)");
  CHECK_THAT(dry_run({"mysql=" + Bank::deposit_sql(5)}).errors, has(other.name() + ".audit (MyISAM)"));
  bank[Engine::mysql].query("DROP TRIGGER audit");
  bank[Engine::mysql].query("CREATE TABLE audit (i INT) ENGINE = MyISAM");
  CHECK_THAT(dry_run({"mysql=" + Bank::deposit_sql(5)}).errors, has(".audit (MyISAM)"));
  CHECK(other.number("SELECT count(*) FROM audit") == 0);
  CHECK(bank[Engine::postgres].number("SELECT nextval('numbers')") == 1);
  CHECK(bank.balances() == bank.everywhere(100));
}

}  // namespace
}  // namespace flextx::test
