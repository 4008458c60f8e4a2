#include "tests/integration/sqlite/workload.hpp"

#include <sqlite3.h>

#include <algorithm>
#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/sqlite/database.hpp"

namespace flextx::test {
namespace {

// Few enough to collide, and chosen to be equal under one collation or affinity and not under another.
// clang-format off
const Script values{
    "NULL", "0", "1", "2", "3", "-1", "9007199254740993",
    "1.0", "2.5", "-0.0", "0.1 + 0.2", "1e300", "-9e999",
    "''", "'1'", "'a'", "'A'", "'a '", "'b'", "'B'", "'red fox'", "'é💶'", "'a' || char(0) || 'b'",
    "char(65279, 97)", "char(65535)", "CAST(x'00d8' AS TEXT)", "printf('%.5000c', 'x')",
    "x''", "x'00ff'", "x'61'", "zeroblob(6000)"};
// clang-format on
const Script small_integers{"1", "2", "3", "4", "5", "6"};
const Script conflict_clauses{"", "OR FAIL", "OR IGNORE", "OR REPLACE", "OR REPLACE"};

// Not SQL: play() overwrites the first byte of column c in the row with this rowid.
constexpr std::string_view blob_write = "WRITE BLOB ";

const Script common_statements{
    "INSERT ~ INTO @ (a, b, c) VALUES ($, $, $)",
    "INSERT ~ INTO @ (a, b, c) VALUES (#, #, $), ($, $, #), (#, $, $)",
    "INSERT ~ INTO @ (b, c) VALUES ($, $) RETURNING *",
    "INSERT ~ INTO @ (_rowid_, a, b, c) VALUES (#, $, $, $)",
    "INSERT INTO @ (a, b, c) VALUES (#, $, $) ON CONFLICT DO UPDATE SET b = excluded.c, c = b",
    "INSERT INTO @ (a, b, c) VALUES ($, #, $) ON CONFLICT DO UPDATE SET a = $",
    "INSERT ~ INTO @ (a, b, c) SELECT b, a, c FROM @ LIMIT 4",
    "UPDATE ~ @ SET c = $ WHERE a >= $",
    "UPDATE ~ @ SET b = $ WHERE a = #",
    "UPDATE ~ @ SET a = $ WHERE a = (SELECT max(a) FROM @)",
    "UPDATE ~ @ SET a = a + 1",
    "UPDATE ~ @ SET a = upper(a) WHERE typeof(a) = 'text'",
    "UPDATE ~ @ SET a = b, b = a WHERE c IS NOT $",
    "UPDATE ~ @ SET _rowid_ = _rowid_ + # WHERE _rowid_ > #",
    "UPDATE @ SET b = -7 WHERE b = 1; UPDATE @ SET b = 1 WHERE b = 2; UPDATE @ SET b = 2 WHERE b = -7",
    "DELETE FROM @ WHERE a = $ OR b = #",
    "DELETE FROM @ WHERE a = (SELECT max(a) FROM @)",
    "DELETE FROM @",
    "SAVEPOINT s",
    "ROLLBACK TO s",
    "RELEASE s",
    "SAVEPOINT r; UPDATE OR IGNORE @ SET a = $, c = $; DELETE FROM @ WHERE b > $; ROLLBACK TO r",
    std::string(blob_write) + "#",
};

// Into an empty table of the same shape, SQLite copies records without decoding them.
const Script copies{"DELETE FROM u; INSERT INTO u SELECT * FROM t", "INSERT ~ INTO t SELECT * FROM u",
                    "DELETE FROM t; INSERT INTO t SELECT * FROM u"};

Schema twins(const std::string& name, const std::string& shape, const std::string& preamble = "") {
  return {name, preamble + "CREATE TABLE t " + shape + "; CREATE TABLE u " + shape, copies};
}

const std::string utf16 = "PRAGMA encoding = 'UTF-16le'; ";

const std::vector<Schema> all_schemas{
    twins("no primary key", "(a, b, c)"),
    twins("unique values",
          "(a INTEGER PRIMARY KEY, b UNIQUE, c NOT NULL ON CONFLICT REPLACE DEFAULT 'none')"),
    twins("a key that may be NULL", "(a TEXT PRIMARY KEY, b NUMERIC UNIQUE ON CONFLICT REPLACE, c REAL)"),
    twins("AUTOINCREMENT", "(a INTEGER PRIMARY KEY AUTOINCREMENT, b UNIQUE, c BLOB)"),
    twins("STRICT", "(a ANY PRIMARY KEY, b ANY, c TEXT) STRICT"),
    twins("a NOCASE key", "(a TEXT COLLATE NOCASE PRIMARY KEY, b UNIQUE, c) WITHOUT ROWID"),
    twins("a key with its own collation", "(a, b, c, PRIMARY KEY (a COLLATE RTRIM DESC)) WITHOUT ROWID"),
    twins("a REAL key", "(c, b, a REAL PRIMARY KEY) WITHOUT ROWID"),
    twins("a key after a REAL column",
          "(c REAL, b, a PRIMARY KEY CHECK (a NOT BETWEEN 1e15 AND 1e19)) WITHOUT ROWID"),
    twins("a composite key", "(c, a COLLATE NOCASE, b INTEGER, PRIMARY KEY (b DESC, a)) WITHOUT ROWID"),
    twins("a unique part of a key", "(a, b, c, PRIMARY KEY (a, b), UNIQUE (a)) WITHOUT ROWID"),
    twins("generated columns",
          "(v AS (typeof(b)), a INTEGER PRIMARY KEY, s AS (length(c)) STORED, b, w AS (b || 'w') UNIQUE, c)"),
    twins("generated columns around a key",
          "(s AS (typeof(c)) STORED, a PRIMARY KEY, v AS (length(b)), b, c) WITHOUT ROWID"),
    twins("UTF-16", "(a TEXT UNIQUE, b, c TEXT)", utf16),
    twins("a key in UTF-16", "(a PRIMARY KEY, b TEXT, c) WITHOUT ROWID", "PRAGMA encoding = 'UTF-16be'; "),
    {"added columns",
     "CREATE TABLE t (a INTEGER PRIMARY KEY, b, c)",
     {"UPDATE t SET d = $ WHERE a > #", "UPDATE t SET e = $, f = d WHERE a = #"},
     "ALTER TABLE t ADD d REAL NOT NULL DEFAULT 7; ALTER TABLE t ADD e TEXT DEFAULT 1.50;"
     "ALTER TABLE t ADD f DEFAULT x'0102'; ALTER TABLE t ADD g AS (d + 1)"},
    {"indexes on expressions",
     "CREATE TABLE t (a, b, c CHECK (c IS NOT 3)); CREATE UNIQUE INDEX i ON t (lower(a)) WHERE b > 1;"
     "CREATE INDEX j ON t (c DESC, b COLLATE NOCASE)"},
    {"triggers",
     "CREATE TABLE t (a PRIMARY KEY, b, c); CREATE TABLE audit (n INTEGER PRIMARY KEY AUTOINCREMENT, what);"
     "CREATE TABLE total (n); INSERT INTO total VALUES (0); CREATE VIEW v AS SELECT * FROM t;"
     "CREATE TRIGGER i AFTER INSERT ON t BEGIN UPDATE total SET n = n + 1;"
     "  SELECT RAISE(FAIL, 'no') WHERE new.b = 3; SELECT RAISE(ABORT, 'no') WHERE new.b = 4; END;"
     "CREATE TRIGGER u BEFORE UPDATE OF b ON t BEGIN UPDATE t SET c = old.b WHERE a = old.a; END;"
     "CREATE TRIGGER d AFTER DELETE ON t BEGIN INSERT INTO audit (what) VALUES (old.a); END;"
     "CREATE TRIGGER w INSTEAD OF INSERT ON v BEGIN REPLACE INTO t VALUES (new.c, new.b, new.a); END",
     {"INSERT INTO v VALUES ($, $, $)", "DELETE FROM audit WHERE n > #"}},
    {"cascades",
     "CREATE TABLE t (a PRIMARY KEY, b UNIQUE, c);"
     "CREATE TABLE child (n INTEGER PRIMARY KEY, a REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE);"
     "CREATE TABLE grandchild (n REFERENCES child ON DELETE SET NULL, m PRIMARY KEY) WITHOUT ROWID;"
     "CREATE TABLE late (b REFERENCES t (b) ON DELETE CASCADE ON UPDATE SET NULL "
     "  DEFERRABLE INITIALLY DEFERRED)",
     {"INSERT INTO child (a) SELECT a FROM t LIMIT 4", "INSERT INTO child (a) VALUES (#)",
      "INSERT ~ INTO grandchild SELECT n, n + # FROM child", "INSERT INTO late SELECT b FROM t LIMIT 2"}},
    {"odd names",
     R"(CREATE TABLE "a ""b"". (é" (a, "select", b, rowid DEFAULT 5, "x y" DEFAULT 'z', "OID", "", c))",
     {"UPDATE @ SET rowid = $, \"\" = $ WHERE a > $"},
     "",
     R"("A ""b"". (é")"},
    {"FTS5",
     "CREATE VIRTUAL TABLE t USING fts5(a, b, c UNINDEXED, prefix = 2)",
     {"INSERT INTO t (t) VALUES ('optimize')", "INSERT INTO t (t) VALUES ('rebuild')",
      "INSERT INTO t (t, rank) VALUES ('automerge', #)", "DELETE FROM t WHERE t MATCH 'fox OR a'"}},
    {"FTS5 kept by triggers",
     "CREATE TABLE t (a, b, c); CREATE VIRTUAL TABLE \"f (x\" USING \"FTS5\" (b);"
     "CREATE TRIGGER i AFTER INSERT ON t BEGIN INSERT INTO \"f (x\" VALUES (new.b); END;"
     "CREATE TRIGGER d AFTER DELETE ON t BEGIN DELETE FROM \"f (x\" WHERE rowid = old.rowid; END"},
    {"R-Tree",
     "CREATE VIRTUAL TABLE t USING rtree(a, b, c, +note); CREATE VIRTUAL TABLE u USING rtree_i32(a, b, c)",
     {"WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 70) "
      "INSERT ~ INTO t SELECT i * #, i % 9, i % 9 + #, $ FROM n",
      "DELETE FROM t WHERE b < #", "INSERT ~ INTO u VALUES (#, 0, #)"}},
};

std::string fill(std::string_view pattern, const Schema& schema) {
  std::string sql;
  for (const char c : pattern) {
    switch (c) {
      case '@': sql += schema.table; break;
      case '$': sql += *rc::gen::elementOf(values); break;
      case '#': sql += *rc::gen::elementOf(small_integers); break;
      case '~': sql += *rc::gen::elementOf(conflict_clauses); break;
      default: sql += c;
    }
  }
  return sql;
}

bool write_blob(const Client& client, const Schema& schema, std::int64_t rowid) {
  sqlite3_blob* blob = nullptr;
  auto* const handle = static_cast<sqlite3*>(client.handle());
  const bool written =
      sqlite3_blob_open(handle, "main", schema.table.c_str(), "c", rowid, 1, &blob) == SQLITE_OK &&
      sqlite3_blob_write(blob, "!", 1, 0) == SQLITE_OK;
  sqlite3_blob_close(blob);
  return written;
}

std::string exact_row_sql(const Client& client, const std::string& table, bool has_rowid) {
  std::string sql = has_rowid ? "_rowid_" : "''";
  for (const auto& column : client.query("SELECT name FROM pragma_table_xinfo('" + table + "')")) {
    sql += boost::replace_all_copy(
        std::string(" || ' ' || typeof(?) || ':' || iif(typeof(?) = 'real', quote(?), hex(?))"), "?",
        rm::sqlite::quote(column[0]));
  }
  return "SELECT " + sql + " FROM " + rm::sqlite::quote(table);
}

}  // namespace

const std::vector<Schema>& schemas() { return all_schemas; }

rc::Gen<Script> scripts(const Schema& schema) {
  Script patterns = common_statements;
  for (int weight = 0; weight < 3; ++weight)
    patterns.insert(patterns.end(), schema.statements.begin(), schema.statements.end());
  // A script shrinks by losing statements.
  const auto statement = rc::gen::noShrink(
      rc::gen::exec([schema, patterns] { return fill(*rc::gen::elementOf(patterns), schema); }));
  return rc::gen::resize(24, rc::gen::container<Script>(statement));
}

void populate(const Client& client, const Schema& schema, const Script& history) {
  client.query("PRAGMA foreign_keys = ON; " + schema.definition + "; BEGIN");
  play(client, schema, history);
  for (const char* row : {"(1, 1, x'0102')", "(2, 2, 'two')", "('a', 3, 4)", "(5, 'B', zeroblob(6000))"})
    client.succeeds("INSERT OR IGNORE INTO " + schema.table + " (a, b, c) VALUES " + row);
  client.query("COMMIT; " + schema.alteration);
}

std::string play(const Client& client, const Schema& schema, const Script& script) {
  std::string results;
  for (const std::string& statement : script) {
    const bool succeeded = statement.starts_with(blob_write)
                               ? write_blob(client, schema, std::stoll(statement.substr(blob_write.size())))
                               : client.succeeds(statement);
    results += succeeded ? 'y' : 'n';
  }
  return results;
}

std::vector<std::string> dump(const Client& client) {
  std::vector<std::string> lines;
  for (const auto& table :
       client.query("SELECT name, wr FROM pragma_table_list WHERE schema = 'main' AND type IN "
                    "('table', 'shadow') AND name NOT IN ('sqlite_schema', 'flextx_marker')")) {
    for (const auto& row : client.query(exact_row_sql(client, table[0], table[1] == "0")))
      lines.push_back(table[0] + " " + row[0]);
  }
  std::ranges::sort(lines);
  return lines;
}

}  // namespace flextx::test
