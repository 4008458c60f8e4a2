// A live branch: how it votes, and what the application can do to its connection.
#include <sys/resource.h>

#include "tests/integration/sqlite/driver.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

struct Branch {
  std::int64_t balance() const { return bank.balances().front(); }

  // Starts a branch with a deposit of 5.
  void deposit() {
    driver.start(unique_name());
    driver.query(Bank::deposit_sql(5));
  }

  void require_usable() {
    const std::int64_t before = balance();
    deposit();
    REQUIRE(driver.prepare() == XA_OK);
    REQUIRE(driver.commit() == XA_OK);
    REQUIRE(balance() == before + 5);
  }

  void require_no_vote(int code, const std::string& reason) {
    CHECK(driver.prepare() == code);
    CHECK_THAT(driver.error(), has(reason));
    CHECK(balance() == 100);
    CHECK(bank.prepared_count() == 0);
    require_usable();
  }

  Bank bank{{Engine::sqlite}};
  const Database& database = bank[Engine::sqlite];
  Driver driver{database};
};

struct Work {
  std::string setup;
  std::string sql;
  std::string reason;
};

const std::vector<Work> unreplayable{
    {"", "CREATE TABLE t (i)", "changes the schema"},
    {"", "ALTER TABLE accounts ADD note", "changes the schema"},
    {"", "CREATE INDEX i ON accounts (balance)", "changes the schema"},
    {"", "DROP TABLE transfers", "changes the schema"},
    {"", "ANALYZE", "changes the schema"},
    {"", "PRAGMA main.User_Version = 7", "PRAGMA User_Version"},
    {"", "PRAGMA application_id = 7", "PRAGMA application_id"},
    {"PRAGMA writable_schema = ON", "UPDATE sqlite_schema SET sql = sql || ' '", "sqlite_master"},
    {"ATTACH '' AS other; CREATE TABLE other.t (i)", "INSERT INTO t VALUES (1)", "attached database other"},
    {"CREATE TABLE t (i INTEGER PRIMARY KEY AUTOINCREMENT)", "DELETE FROM sqlite_sequence",
     "sqlite_sequence"},
    {"CREATE VIRTUAL TABLE t USING fts4(a)", "INSERT INTO t VALUES (1)", "module fts4"},
    {"CREATE VIRTUAL TABLE \"t fts5(\" USING fts4", "INSERT INTO \"t fts5(\" VALUES (1)", "module fts4"},
    {"CREATE TABLE t (rowid, _rowid_, oid)", "INSERT INTO t VALUES (1, 2, 3)", "names of the rowid"},
    {"CREATE TABLE t (v AS (1), k PRIMARY KEY) WITHOUT ROWID", "INSERT INTO t VALUES (1)", "virtual column"},
    {"CREATE TABLE t (k PRIMARY KEY) WITHOUT ROWID", "INSERT INTO t VALUES (1e17)", "2^53"},
    {"CREATE TABLE t (i); CREATE INDEX i ON t (own(i))", "INSERT INTO t VALUES (1)", "no such function: own"},
    {"CREATE TABLE t (i UNIQUE COLLATE own)", "INSERT INTO t VALUES (1)", "no such collation sequence: own"},
};

void define_own_function_and_collation(sqlite3* handle) {
  const auto same = [](sqlite3_context* call, int, sqlite3_value** in) { sqlite3_result_value(call, *in); };
  sqlite3_create_function(handle, "own", 1, SQLITE_UTF8 | SQLITE_DETERMINISTIC, nullptr, same, nullptr,
                          nullptr);
  sqlite3_create_collation(handle, "own", SQLITE_UTF8, nullptr,
                           [](void*, int one, const void*, int other, const void*) { return one - other; });
}

TEST_CASE_METHOD(Branch, "work that cannot be replayed votes no with the reason and commits in one phase") {
  const Work work = GENERATE(from_range(unreplayable));
  CAPTURE(work.sql);
  define_own_function_and_collation(driver.handle());
  driver.query(work.setup);
  deposit();
  driver.query(work.sql);
  require_no_vote(XA_RBOTHER, work.reason);

  deposit();
  driver.query(work.sql);
  CHECK(driver.commit_one_phase() == XA_OK);
  CHECK(balance() == 110);
}

TEST_CASE_METHOD(Branch, "temporary tables and reads of an attached database do not prevent a yes") {
  driver.query("ATTACH '' AS other; CREATE TABLE other.t AS SELECT 7 AS i");
  deposit();
  driver.query("CREATE TEMP TABLE accounts AS SELECT * FROM t; INSERT INTO transfers SELECT i FROM accounts");
  REQUIRE(driver.prepare() == XA_OK);
  CHECK(driver.commit() == XA_OK);
  CHECK(database.number("SELECT id FROM transfers") == 7);
}

TEST_CASE_METHOD(Branch, "a branch that only read votes read-only and one that tried to write does not") {
  driver.start();
  driver.query("SELECT * FROM accounts");
  CHECK(driver.prepare() == XA_RDONLY);
  driver.start();
  driver.query("DELETE FROM accounts WHERE id = 0");
  CHECK(driver.prepare() == XA_OK);
}

TEST_CASE_METHOD(Branch, "a deferred foreign key violation votes no") {
  const bool declared = GENERATE(true, false);
  driver.query(std::string("CREATE TABLE t (i REFERENCES accounts") +
               (declared ? " DEFERRABLE INITIALLY DEFERRED)" : ")"));
  deposit();
  if (!declared) driver.query("PRAGMA defer_foreign_keys = ON");
  driver.query("INSERT INTO t VALUES (0)");
  require_no_vote(XA_RBINTEGRITY, "FOREIGN KEY");
}

TEST_CASE_METHOD(Branch, "a write with RETURNING that was not stepped to its end commits whole") {
  driver.start();
  const auto open = left_open(driver.handle(), "INSERT INTO transfers VALUES (1), (2), (3) RETURNING id");
  REQUIRE(driver.prepare() == XA_OK);
  CHECK(driver.commit() == XA_OK);
  CHECK(database.number("SELECT count(*) FROM transfers") == 3);
}

TEST_CASE_METHOD(Branch, "a blob that is open for writing votes no and can be closed afterwards") {
  driver.query("CREATE TABLE t (b); INSERT INTO t VALUES ('old')");
  deposit();
  sqlite3_blob* blob = nullptr;
  REQUIRE(sqlite3_blob_open(driver.handle(), "main", "t", "b", 1, 1, &blob) == SQLITE_OK);
  CHECK(driver.prepare() == XA_RBPROTO);
  CHECK_THAT(driver.error(), has("blob"));
  CHECK(sqlite3_blob_write(blob, "new", 3, 0) == SQLITE_ABORT);
  sqlite3_blob_close(blob);
  CHECK(database.query("SELECT b FROM t") == Rows{{"old"}});
  require_usable();
}

TEST_CASE_METHOD(Branch, "after SQLite has rolled a branch back by itself no later statement commits") {
  const Work work = GENERATE(
      Work{"", "INSERT OR ROLLBACK INTO accounts VALUES (1, 1)"},
      Work{"CREATE TRIGGER t AFTER INSERT ON transfers BEGIN SELECT RAISE(ROLLBACK, 'no'); END",
           "INSERT INTO transfers VALUES (1)"},
      Work{"CREATE TABLE t (b); PRAGMA max_page_count = 20", "INSERT INTO t VALUES (zeroblob(1000000))"});
  CAPTURE(work.sql);
  driver.query(work.setup);
  deposit();
  CHECK(driver.status_of(work.sql) != SQLITE_OK);
  CHECK(driver.status_of(Bank::deposit_sql(1)) != SQLITE_OK);
  CHECK(driver.status_of("SAVEPOINT s; " + Bank::deposit_sql(1) + "; RELEASE s") != SQLITE_OK);
  require_no_vote(XA_RBROLLBACK, "roll the transaction back");
}

TEST_CASE_METHOD(Branch,
                 "the application cannot end the transaction even with a statement compiled earlier") {
  sqlite3_stmt* early = nullptr;
  sqlite3_prepare_v2(driver.handle(), "COMMIT", -1, &early, nullptr);
  deposit();
  CHECK(sqlite3_step(early) == SQLITE_AUTH);
  sqlite3_finalize(early);
  for (const char* sql : {"COMMIT", "END", "ROLLBACK", "BEGIN"}) CHECK(driver.status_of(sql) == SQLITE_AUTH);
  CHECK(driver.status_of("SAVEPOINT s; RELEASE s") == SQLITE_OK);
  CHECK(balance() == 100);
  CHECK(driver.commit_one_phase() == XA_OK);
  CHECK(balance() == 105);
}

TEST_CASE_METHOD(Branch, "what the application does between the phases is no part of the commit") {
  const std::string sql =
      GENERATE(Bank::deposit_sql(1), "ROLLBACK TO s", "DROP TABLE transfers", "PRAGMA user_version = 7");
  CAPTURE(sql);
  driver.start();
  driver.query("SAVEPOINT s; " + Bank::deposit_sql(5));
  sqlite3* const kept = driver.handle();
  REQUIRE(driver.prepare() == XA_OK);
  Client(Engine::sqlite, kept).succeeds(sql);
  CHECK(driver.commit() == XA_OK);
  CHECK(balance() == 105);
  CHECK(database.number("SELECT count(*) FROM transfers") == 0);
  CHECK(database.number("PRAGMA user_version") == 0);
}

TEST_CASE_METHOD(Branch, "a prepared branch whose COMMIT fails is replayed at once") {
  deposit();
  sqlite3* const kept = driver.handle();
  REQUIRE(driver.prepare() == XA_OK);
  sqlite3_commit_hook(kept, [](void*) { return 1; }, nullptr);
  CHECK(driver.commit() == XA_OK);
  CHECK(balance() == 105);
  require_usable();
}

TEST_CASE_METHOD(Branch, "a branch whose hook the application has replaced votes no") {
  deposit();
  SECTION("pre-update") { sqlite3_preupdate_hook(driver.handle(), nullptr, nullptr); }
  SECTION("commit") { sqlite3_commit_hook(driver.handle(), nullptr, nullptr); }
  SECTION("rollback") { sqlite3_rollback_hook(driver.handle(), nullptr, nullptr); }
  driver.query(Bank::deposit_sql(1, 2));
  require_no_vote(XA_RBPROTO, "replaced");
}

TEST_CASE_METHOD(Branch,
                 "a branch whose authorizer the application has replaced cannot vote yes or commit early") {
  deposit();
  sqlite3_set_authorizer(driver.handle(), nullptr, nullptr);
  SECTION("a change of schema goes unseen") {
    driver.query("CREATE TABLE t (i)");
    require_no_vote(XA_RBOTHER, "authorizer");
  }
  SECTION("the commit hook stops a COMMIT") {
    CHECK(driver.status_of("COMMIT") == SQLITE_CONSTRAINT_COMMITHOOK);
    require_no_vote(XA_RBROLLBACK, "roll the transaction back");
  }
}

TEST_CASE_METHOD(Branch, "a COMMIT that gets past both the authorizer and the hook is reported as a hazard") {
  deposit();
  sqlite3_set_authorizer(driver.handle(), nullptr, nullptr);
  sqlite3_commit_hook(driver.handle(), nullptr, nullptr);
  driver.query(GENERATE("COMMIT", "COMMIT; BEGIN"));
  SECTION("by a rollback") { CHECK(driver.rollback() == XA_HEURHAZ); }
  SECTION("by a commit") { CHECK(driver.commit_one_phase() == XA_HEURHAZ); }
  CHECK(driver.forget() == XA_OK);
  require_usable();
}

TEST_CASE_METHOD(Branch, "hooks and pragmas that the application changed between branches are put back") {
  if (GENERATE(false, true)) sqlite3_set_authorizer(driver.handle(), nullptr, nullptr);
  sqlite3_preupdate_hook(driver.handle(), nullptr, nullptr);
  sqlite3_commit_hook(driver.handle(), nullptr, nullptr);
  driver.query("PRAGMA synchronous = OFF");
  require_usable();
  CHECK(driver.client().number("PRAGMA synchronous") == 3);
}

TEST_CASE_METHOD(Branch, "no branch runs without a journal on disk") {
  const std::string turn_off = std::string("PRAGMA journal_mode = ") + GENERATE("off", "memory");
  driver.query(turn_off);
  CHECK_THROWS_WITH(driver.start(), has("journal_mode is"));
  driver.query("PRAGMA journal_mode = delete");
  driver.start();
  CHECK(driver.status_of(turn_off) == SQLITE_AUTH);
  CHECK(driver.query("PRAGMA journal_mode") == Rows{{"delete"}});
}

TEST_CASE_METHOD(Branch, "a file that cannot grow makes the branch vote no") {
  driver.query(std::string("CREATE TABLE t (b); PRAGMA journal_mode = ") + GENERATE("wal", "delete"));
  Process child([&] {
    const rlimit limit{200'000, 200'000};
    signal(SIGXFSZ, SIG_IGN);
    setrlimit(RLIMIT_FSIZE, &limit);
    Driver cramped(database);
    cramped.start();
    // The rows fit in the cache and in the record, but with a page each not in the file.
    cramped.query("INSERT INTO t SELECT zeroblob(2100) FROM accounts");
    return cramped.prepare();
  });
  CHECK(child.wait() == XA_RBOTHER);
  CHECK(database.number("SELECT count(*) FROM t") == 0);
  require_usable();
}

TEST_CASE("a reader can delay the vote but never the commit") {
  Bank bank({Engine::sqlite});
  const Database& database = bank[Engine::sqlite];
  const std::string mode = GENERATE(from_range(journal_modes));
  database.query("PRAGMA journal_mode = " + mode);
  Driver driver(database, 50ms);
  const Client reader = database.connect();
  reader.query("PRAGMA busy_timeout = 0; BEGIN; SELECT * FROM accounts");
  driver.start();
  driver.query(Bank::deposit_sql(5));
  if (mode == "delete") {
    CHECK(driver.prepare() == XA_RBTIMEOUT);
    reader.query("COMMIT");
    driver.start();
    driver.query(Bank::deposit_sql(5));
  }
  REQUIRE(driver.prepare() == XA_OK);
  CHECK(reader.succeeds("SELECT * FROM accounts") == (mode == "wal"));
  CHECK(driver.commit() == XA_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE_METHOD(Branch, "a branch that has only read keeps other branches from spoiling its snapshot") {
  driver.start();
  driver.query("SELECT * FROM accounts");
  Driver second(database, 50ms);
  second.start("second");
  CHECK(second.status_of(Bank::deposit_sql(1)) != SQLITE_OK);
  CHECK(second.prepare() == XA_RBTIMEOUT);
  driver.query(Bank::deposit_sql(5));
  CHECK(driver.commit_one_phase() == XA_OK);
  CHECK(balance() == 105);
}

}  // namespace
}  // namespace flextx::test
