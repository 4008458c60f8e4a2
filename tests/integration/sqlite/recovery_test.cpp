// A branch that has lost its process, and what can happen to the files before it is resolved.
#include <flextx/flextx.h>

#include <fstream>

#include "tests/integration/sqlite/driver.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;

struct Crash {
  Crash() { database.query("PRAGMA journal_mode = " + GENERATE(from_range(journal_modes))); }

  std::int64_t balance() const { return bank.balances().front(); }

  // A program runs this SQL, and dies when SQLite has prepared and has not heard the decision.
  void die_in_doubt(bool decided, const std::string& sql = Bank::deposit_sql(5)) {
    const std::string sqlite = Bank::resource("sqlite", database.url());
    bank.configure((decided ? HookedResource::config() + sqlite : sqlite + HookedResource::config()) +
                   "[timeouts]\ndelivery = \"500ms\"\n");
    Process program([&] {
      const HookedResource fuse(HookedResource::die_at(decided ? "commit" : "prepare"));
      tx_open();
      tx_begin();
      Client::enlisted(Engine::sqlite).query(sql);
      return tx_commit();
    });
    REQUIRE(program.wait() == killed);
    REQUIRE(bank.prepared_count() == 1);
  }

  void require_recovery(int status, const std::string& words) const {
    const Ran ran = run_cli({"recover"});
    CHECK_THAT(ran.output, has(words));
    REQUIRE(ran.status == status);
    REQUIRE(bank.prepared_count() == 0);
  }

  Bank bank{{Engine::sqlite}};
  const Database& database = bank[Engine::sqlite];
};

TEST_CASE_METHOD(Crash, "recovery replays a branch only if the commit was decided") {
  const bool decided = GENERATE(true, false);
  die_in_doubt(decided);
  CHECK(balance() == 100);
  require_recovery(0, decided ? "Committed 1 branch" : "rolled back 1 branch");
  CHECK(balance() == (decided ? 105 : 100));
}

TEST_CASE_METHOD(Crash, "a branch too large for the cache is replayed") {
  database.query("CREATE TABLE t (b)");
  crash_after_prepare(database, "INSERT INTO t SELECT zeroblob(50000) FROM accounts");
  CHECK(Driver(database).commit() == XA_OK);
  CHECK(database.number("SELECT sum(length(b)) FROM t") == 3'200'000);
  CHECK(fs::file_size(record_file_of(database)) < 1000);
}

TEST_CASE_METHOD(Crash, "no flextx connection writes past a branch in doubt") {
  Driver driver(database, 50ms);
  driver.query("CREATE TABLE t (b); INSERT INTO t VALUES ('gap'), ('old'); DELETE FROM t WHERE b = 'gap'");
  crash_after_prepare(database, "UPDATE t SET b = 'new'");

  SECTION("in a branch") {
    driver.start("second");
    // Without its trace callback the adapter learns of the branch in doubt only at the end.
    if (GENERATE(false, true)) sqlite3_trace_v2(driver.handle(), 0, nullptr, nullptr);
    driver.status_of(Bank::deposit_sql(1));
    CHECK((GENERATE(true, false) ? driver.prepare() : driver.commit_one_phase()) == XA_RBTRANSIENT);
    CHECK_THAT(driver.error(), has("in doubt") && has("flextx recover"));
  }
  SECTION("through a blob in a branch") {
    driver.start("second");
    sqlite3_blob* blob = nullptr;
    REQUIRE(sqlite3_blob_open(driver.handle(), "main", "t", "b", 2, 1, &blob) == SQLITE_OK);
    sqlite3_blob_write(blob, "bad", 3, 0);
    sqlite3_blob_close(blob);
    CHECK(driver.commit_one_phase() == XA_RBTRANSIENT);
  }
  SECTION("outside a branch") {
    for (const char* sql : {"UPDATE accounts SET balance = 0", "BEGIN; DROP TABLE t; COMMIT",
                            "PRAGMA user_version = 7", "VACUUM"}) {
      CAPTURE(sql);
      CHECK(driver.status_of(sql) != SQLITE_OK);
    }
    CHECK(driver.query("SELECT rowid, b FROM t") == Rows{{"2", "old"}});
  }
  CHECK(Driver(database).commit() == XA_OK);
  CHECK(database.query("SELECT b FROM t") == Rows{{"new"}});
  CHECK(balance() == 100);
  CHECK(driver.status_of(Bank::deposit_sql(1) + "; VACUUM") == SQLITE_OK);
}

TEST_CASE_METHOD(Crash,
                 "a conflicting write by another program gives a heuristic rollback of the whole branch") {
  database.query(
      "CREATE TABLE t (id INTEGER PRIMARY KEY, name UNIQUE); INSERT INTO t VALUES (1, 'a'), (2, 'b')");
  crash_after_prepare(database, Bank::deposit_sql(5) +
                                    "; UPDATE t SET name = 'c' WHERE id = 1; DELETE FROM t WHERE id = 2;"
                                    "INSERT INTO t VALUES (3, 'd')");
  const char* const other =
      GENERATE("UPDATE t SET name = 'x' WHERE id = 1", "DELETE FROM t WHERE id = 1",
               "UPDATE t SET name = 'x' WHERE id = 2", "INSERT INTO t VALUES (3, 'x')",
               "INSERT INTO t VALUES (4, 'd')", "ALTER TABLE t ADD note", "DROP TABLE t");
  CAPTURE(other);
  database.query(other);
  Driver driver(database);
  CHECK(driver.commit() == XA_HEURRB);
  CHECK_THAT(driver.error(), has("another program"));
  CHECK(balance() == 100);
  CHECK(Driver(database).recover().size() == 1);
  CHECK(driver.forget() == XA_OK);
  CHECK(driver.recover().empty());
}

TEST_CASE_METHOD(Crash, "recovery reports a conflict and keeps the rejected record") {
  die_in_doubt(true);
  const std::string record = read_file(record_file_of(database));
  database.query(Bank::deposit_sql(1));
  require_recovery(3, "was rolled back without flextx's decision");
  CHECK(balance() == 101);
  CHECK(std::ranges::any_of(fs::directory_iterator(file_of(database).parent_path()), [&](const auto& entry) {
    return entry.path().string().find("-flextx-rejected-") != std::string::npos && read_file(entry) == record;
  }));
}

TEST_CASE_METHOD(Crash, "unrelated writes by another program survive the replay and do not hinder it") {
  database.query("CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)");
  die_in_doubt(true, Bank::deposit_sql(5) + "; INSERT INTO t VALUES (1); SAVEPOINT s;" +
                         Bank::deposit_sql(5, 2) + "; ROLLBACK TO s");
  database.query(Bank::deposit_sql(1, 2) +
                 "; INSERT INTO t VALUES (8), (9); DELETE FROM t WHERE id = 9;"
                 "CREATE TABLE u (i); CREATE INDEX i ON accounts (balance)");
  require_recovery(0, "Committed 1 branch");
  CHECK(balance() == 105);
  CHECK(bank.balances(2) == bank.everywhere(101));
  CHECK(database.query("SELECT id FROM t") == Rows{{"1"}, {"8"}});
  CHECK(database.number("SELECT seq FROM sqlite_sequence") == 9);
  CHECK(database.query("PRAGMA integrity_check") == Rows{{"ok"}});
}

TEST_CASE_METHOD(Crash, "a crash between the COMMIT and the clearing of the record applies the work once") {
  Process program([&] {
    Driver driver(database);
    driver.start();
    driver.query(Bank::deposit_sql(5));
    sqlite3* const handle = driver.handle();
    driver.prepare();
    // This is called when a statement has ended.
    sqlite3_trace_v2(
        handle, SQLITE_TRACE_PROFILE, [](unsigned, void*, void*, void*) { return raise(SIGKILL); }, nullptr);
    return driver.commit();
  });
  REQUIRE(program.wait() == killed);
  REQUIRE(balance() == 105);
  database.query(Bank::deposit_sql(1));

  Driver driver(database);
  REQUIRE(driver.recover().size() == 1);
  SECTION("told again") { CHECK(driver.commit() == XA_OK); }
  SECTION("presumed aborted since the decision is gone") { CHECK(driver.rollback() == XAER_NOTA); }
  CHECK(driver.recover().empty());
  CHECK(balance() == 106);
}

TEST_CASE_METHOD(Crash, "a record that is torn anywhere is no branch and blocks nobody") {
  crash_after_prepare(database, Bank::deposit_sql(5));
  const std::string record = read_file(record_file_of(database));
  Driver driver(database);
  const auto branches_with = [&](const std::string& bytes) {
    std::fstream(record_file_of(database), std::ios::in | std::ios::out | std::ios::binary) << bytes;
    fs::resize_file(record_file_of(database), bytes.size());
    return driver.recover().size();
  };
  REQUIRE(branches_with(record + "the tail of a longer record") == 1);
  for (std::size_t at = 0; at < record.size(); ++at) {
    CAPTURE(at);
    std::string flipped = record;
    flipped[at] ^= 1;
    REQUIRE(branches_with(record.substr(0, at)) == 0);
    REQUIRE(branches_with(flipped) == 0);
  }
  CHECK(driver.commit() == XAER_NOTA);
  CHECK(driver.status_of(Bank::deposit_sql(1)) == SQLITE_OK);
  CHECK(balance() == 101);
}

TEST_CASE_METHOD(Crash, "a record that is lost after the decision is reported as a heuristic rollback") {
  die_in_doubt(true);
  SECTION("removed") { fs::remove(record_file_of(database)); }
  SECTION("cut short") { fs::resize_file(record_file_of(database), 50); }
  require_recovery(3, "was rolled back without flextx's decision");
  CHECK(balance() == 100);
}

TEST_CASE_METHOD(Crash,
                 "a decision outlasts a recovery that finds another file in the place of the database") {
  const auto commit_one = [](const Database& file, std::string_view name) {
    Driver driver(file);
    driver.start(name);
    driver.query(Bank::deposit_sql(1, 2));
    REQUIRE(driver.prepare() == XA_OK);
    REQUIRE(driver.commit() == XA_OK);
  };
  const bool impostor = GENERATE(false, true);
  if (impostor) commit_one(database, "own");
  die_in_doubt(true);
  const fs::path volume = file_of(database).parent_path();
  const Scratch away;
  fs::rename(volume, away / "volume");
  fs::create_directory(volume);
  if (impostor) {
    database.query("CREATE TABLE accounts (id, balance)");
    for (const char* name : {"a", "b", "c"}) commit_one(database, name);
  }
  require_recovery(3, "is not the file in which the branch was prepared");

  fs::remove_all(volume);
  fs::rename(away / "volume", volume);
  require_recovery(0, "Committed 1 branch");
  CHECK(balance() == 105);
}

TEST_CASE_METHOD(Crash, "connections that were open when the idle record file was removed use the new one") {
  Driver driver(database);
  fs::remove(record_file_of(database));
  SECTION("to find a branch") { crash_after_prepare(database, Bank::deposit_sql(5)); }
  SECTION("to prepare one") {
    driver.start();
    driver.query(Bank::deposit_sql(5));
    REQUIRE(driver.prepare() == XA_OK);
  }
  CHECK(bank.prepared_count() == 1);
  CHECK(driver.commit() == XA_OK);
  CHECK(balance() == 105);
}

TEST_CASE_METHOD(Crash, "a branch whose record file is removed before it prepares votes no") {
  Driver driver(database);
  driver.start();
  driver.query(Bank::deposit_sql(5));
  fs::remove(record_file_of(database));
  CHECK(driver.prepare() == XA_RBOTHER);
  CHECK_THAT(driver.error(), has("-flextx") && has("removed"));
}

TEST_CASE_METHOD(Crash, "a prepared branch cannot be finished from elsewhere while its connection holds it") {
  Driver owner(database);
  Driver other(database);
  owner.start();
  owner.query(Bank::deposit_sql(5));
  REQUIRE(owner.prepare() == XA_OK);
  CHECK(other.rollback() == XAER_RMFAIL);
  CHECK(owner.commit() == XA_OK);
  CHECK(balance() == 105);
}

}  // namespace
}  // namespace flextx::test
