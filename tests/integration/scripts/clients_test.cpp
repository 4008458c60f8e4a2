// flextx exec beside each engine's own client and dump tool.
#include "tests/integration/scripts/clients.hpp"

#include <boost/algorithm/string/erase.hpp>

#include "tests/integration/scripts/generator.hpp"

namespace flextx::test {
namespace {

constexpr unsigned scripts_for_each_engine = 8;
constexpr const char* create_notes = "CREATE TABLE notes (id INTEGER PRIMARY KEY, note TEXT)";

Rows take_notes(const Database& database) {
  const Client client = database.connect();
  Rows notes = client.query("SELECT id, note FROM notes ORDER BY id");
  client.query("DELETE FROM notes");
  return notes;
}

TEST_CASE("a random script has the same effect as through the engine's own client") {
  const Engine engine = GENERATE(from_range(all_engines));
  Bank bank({engine});
  bank[engine].query(create_notes);
  for (unsigned seed = 1; seed <= scripts_for_each_engine; ++seed) {
    const RandomScript script = random_script(engine, seed);
    const Ran theirs = through_client(bank[engine], script.for_client);
    const Rows expected = take_notes(bank[engine]);
    const Ran ours = exec_file(bank, engine, script.text);
    CAPTURE(engine, seed, script.text, theirs.errors, ours.errors);
    REQUIRE(theirs.status == 0);
    REQUIRE(expected.size() > 20);
    REQUIRE(ours.status == 0);
    REQUIRE(take_notes(bank[engine]) == expected);
  }
}

TEST_CASE("a damaged script is refused whole with a line or has the same effect as through the client") {
  const Engine engine = GENERATE(from_range(all_engines));
  Bank bank({engine});
  bank[engine].query(create_notes);
  unsigned refusals = 0;
  for (unsigned seed = 1; seed <= 2 * scripts_for_each_engine; ++seed) {
    const std::string script = damaged(random_script(engine, seed).for_client, seed);
    const Ran ours = exec_file(bank, engine, script);
    const Rows notes = take_notes(bank[engine]);
    CAPTURE(engine, seed, script, ours.errors);
    if (ours.status == 0) {
      const Ran theirs = through_client(bank[engine], script);
      CAPTURE(theirs.errors);
      REQUIRE(notes == take_notes(bank[engine]));
    } else {
      ++refusals;
      REQUIRE(notes.empty());
      REQUIRE_THAT(ours.errors, has("script.sql:"));
    }
  }
  CHECK(refusals > 0);
}

struct Dumps {
  explicit Dumps(Engine own) : engine(own), bank({own}) {
    source.query(create_notes);
    source.query(std::string("INSERT INTO notes VALUES (1, 'it''s; -- /* :n ? \\\\ \"é\"'), (2, NULL), (3, "
                             "'a\rb\n\\\\.\n.x')") +
                 (engine == Engine::sqlite ? "" : ", (4, 'c\r\nd')"));
  }

  std::string dump(std::vector<std::string> options) const {
    const bool is_mysql = engine == Engine::mysql;
    if (is_mysql && !is_mariadb()) options.emplace_back("--set-gtid-purged=OFF");
    if (is_mysql)
      options.insert(options.begin(), {is_mariadb() ? "mariadb-dump" : "mysqldump", optional_tls(), "-h",
                                       "127.0.0.1", "-u", "flextx"});
    if (engine == Engine::postgres) options.insert(options.begin(), "pg_dump");
    options.push_back(source.name());
    const Ran ran = engine == Engine::sqlite ? run({"sqlite3", sqlite_file(source), options.front()})
                                             : run_client(engine, options);
    CAPTURE(ran.errors);
    REQUIRE(ran.status == 0);
    return ran.output;
  }

  // After a dry run, and with the same effect as through the client.
  void require_to_run(const std::string& script) {
    const Database twin(engine);
    if (engine == Engine::mysql) twin.query(create_notes);
    REQUIRE(through_client(twin, script).status == 0);
    REQUIRE_THAT(exec_file(bank, engine, script, {"--dry-run"}).errors, has("met no error"));
    const Ran ran = exec_file(bank, engine, script);
    CAPTURE(script, ran.errors);
    REQUIRE(ran.status == 0);
    const Rows notes = take_notes(bank[engine]);
    CHECK(notes == take_notes(source));
    CHECK(notes == take_notes(twin));
  }

  void require_refusal(const std::string& script, const std::string& start_of_line, const std::string& why) {
    const std::string before = script.substr(0, script.find("\n" + start_of_line) + 1);
    const Ran ran = exec_file(bank, engine, script);
    CAPTURE(script);
    CHECK(ran.status != 0);
    CHECK_THAT(ran.errors,
               has("script.sql:" + std::to_string(std::ranges::count(before, '\n') + 1)) && has(why));
    CHECK_FALSE(bank[engine].connect().succeeds("SELECT * FROM notes"));
  }

  Engine engine;
  Bank bank;
  Database source{engine};
};

TEST_CASE("the output of pg_dump runs if it has INSERTs and is refused at its COPY if not") {
  Dumps dumps(Engine::postgres);
  dumps.source.query(R"(
      CREATE SEQUENCE numbers;
      CREATE FUNCTION five() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 4; SELECT CASE WHEN true THEN 5 END; END;
      CREATE FUNCTION same(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
      CREATE FUNCTION next(int) RETURNS int RETURN $1 + 1;
      CREATE VIEW slices AS SELECT (ARRAY[1, 2, 3])[abs(-2):id] AS a, (ARRAY[1, 2, 3])[:id] AS b FROM notes;
      CREATE RULE twice AS ON UPDATE TO notes DO (NOTIFY one; NOTIFY two);
      COMMENT ON TABLE notes IS 'it''s; \')");
  dumps.require_refusal(dumps.dump({}), "COPY", "--inserts");
  dumps.require_to_run("BEGIN;\n" + dumps.dump({"--inserts"}) + "COMMIT;\n");
  CHECK(dumps.bank[Engine::postgres].number("SELECT next(same(five()))") == 6);
}

TEST_CASE("the output of the MySQL dump tools runs if it has only data and is refused at its DDL if not") {
  Dumps dumps(Engine::mysql);
  std::vector<std::string> options;
  if (is_mariadb()) options.emplace_back("--skip-no-autocommit");
  dumps.require_refusal(dumps.dump(options), "DROP TABLE", "run DDL");
  dumps.bank[Engine::mysql].query(create_notes);
  options.insert(options.end(), {"--no-create-info", "--skip-add-locks", "--skip-disable-keys"});
  dumps.require_to_run(dumps.dump(options));
}

TEST_CASE("the output of sqlite3's dump runs as it is and is refused if it was cut short") {
  Dumps dumps(Engine::sqlite);
  dumps.source.query(
      "CREATE TRIGGER t AFTER UPDATE ON notes BEGIN SELECT 1; SELECT CASE WHEN 1 THEN 2 END; END");
  const std::string dump = dumps.dump({".dump"});
  dumps.require_refusal(boost::erase_last_copy(dump, "COMMIT;"), "BEGIN TRANSACTION", "cut short");
  dumps.require_to_run(dump);
}

}  // namespace
}  // namespace flextx::test
