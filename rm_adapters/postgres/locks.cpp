#include "rm_adapters/postgres/locks.hpp"

#include <algorithm>
#include <iterator>

#include "rm_adapters/common/lock_report.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/postgres/prepared.hpp"

namespace flextx::rm::postgres {
namespace {

// No index leads to a transaction's rows, so each table has to be read whole.
constexpr std::int64_t largest_table_to_search = std::int64_t{64} << 20;
constexpr base::Duration time_to_search_tables = std::chrono::seconds(3);

// The statements of one query string form one transaction, so nothing is left in a pooler's session.
constexpr const char* settings_for_looking =
    "SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL lock_timeout = '100ms'; "
    "SET LOCAL statement_timeout = '2s'; SET LOCAL row_security = off; ";

// A prepared transaction's locks have no process. They share a virtual transaction with the lock on its own
// transaction id. The view is read once, as two readings need not agree.
std::string with_own_locks(const std::string& txid) {
  return "WITH RECURSIVE locks AS (SELECT *, ROW(locktype, database, relation, page, tuple, virtualxid, "
         "transactionid, classid, objid, objsubid)::text AS object FROM pg_locks WHERE mode <> "
         "'SIReadLock'), "
         "own AS (SELECT * FROM locks WHERE pid IS NULL AND granted AND virtualtransaction = (SELECT "
         "virtualtransaction FROM locks WHERE pid IS NULL AND mode = 'ExclusiveLock' AND transactionid = '" +
         txid + "'))";
}

// The name, the modes, and whether it can have locked rows there. A relation that the branch has created is
// not yet in the catalog. Indexes and the catalog's own tables would only be noise.
constexpr const char* own_objects_query =
    " SELECT CASE WHEN locktype = 'advisory' AND objsubid = 1 THEN 'advisory lock ' || "
    "(classid::int8 << 32 | objid::int8) WHEN locktype = 'advisory' THEN format('advisory lock (%s, %s)', "
    "classid::int4, objid::int4) WHEN c.oid IS NULL THEN 'new relation ' || relation "
    "WHEN relkind = 'S' THEN 'sequence ' || c.oid::regclass WHEN relkind IN ('v', 'm') THEN 'view ' || "
    "c.oid::regclass ELSE 'table ' || c.oid::regclass END, string_agg(mode, ', ' ORDER BY mode), "
    "max(CASE WHEN relkind = 'r' AND mode IN ('RowShareLock', 'RowExclusiveLock') THEN c.oid::int8 END) "
    "FROM own LEFT JOIN pg_class c ON c.oid = relation WHERE locktype = 'advisory' OR (locktype = 'relation' "
    "AND (c.oid IS NULL OR (relkind NOT IN ('i', 'I', 't') AND relnamespace <> 'pg_catalog'::regnamespace))) "
    "GROUP BY 1 ORDER BY bool_and(mode = 'AccessShareLock'), 1";

// pg_blocking_pids() gives 0 for every prepared transaction, so the first in each queue is found by the table
// of conflicting modes. Those behind it name it as their blocker.
constexpr const char* own_waiters_query =
    ", modes (mode, bit, conflicts) AS (VALUES ('AccessShareLock', 1, 128), ('RowShareLock', 2, 192), "
    "('RowExclusiveLock', 4, 240), ('ShareUpdateExclusiveLock', 8, 248), ('ShareLock', 16, 236), "
    "('ShareRowExclusiveLock', 32, 252), ('ExclusiveLock', 64, 254), ('AccessExclusiveLock', 128, 255)), "
    "waits AS (SELECT pid, object, conflicts, pg_blocking_pids(pid) AS blockers FROM locks JOIN modes USING "
    "(mode) WHERE NOT granted), "
    "queue (pid, behind) AS (SELECT w.pid, 0 FROM waits w JOIN own USING (object) JOIN modes m ON "
    "m.mode = own.mode WHERE m.bit & w.conflicts <> 0 "
    "UNION SELECT w.pid, q.pid FROM waits w JOIN queue q ON q.pid = ANY (w.blockers)) "
    "SELECT pid, behind, concat_ws(', ', usename, nullif(application_name, ''), host(client_addr)), "
    "floor(greatest(extract(epoch FROM clock_timestamp() - query_start), 0))::int8, "
    "CASE WHEN query_start IS NOT NULL THEN query END FROM "
    "(SELECT pid, min(behind) AS behind FROM queue GROUP BY pid) q LEFT JOIN pg_stat_activity USING (pid) "
    "ORDER BY behind <> 0, query_start, pid";

class LockSearch {
 public:
  LockSearch(Connection& connection, std::string txid) : connection_(connection), txid_(std::move(txid)) {}

  xa::BranchLocks run() && {
    const Response objects = ask(with_own_locks(txid_) + own_objects_query + lock_report::limit());
    std::vector<std::string> tables;
    for (int row = 0; row < objects.rows(); ++row) {
      locks_.held.push_back(objects.value(0, row) + " (" + objects.value(1, row) + ")");
      if (!objects.value(2, row).empty()) tables.push_back(objects.value(2, row));
    }
    locks_.held = lock_report::cut(std::move(locks_.held), "tables or other objects");
    find_waiters();
    if (!tables.empty()) find_rows(tables);
    locks_.unseen = base::join(unseen_, "; ");
    return std::move(locks_);
  }

 private:
  Response ask(const std::string& sql) {
    // The planner takes pg_locks for large, and compiling a query on it would take longer than running it.
    const bool can_compile = PQserverVersion(connection_.handle()) >= 110000;
    return connection_.query(settings_for_looking + ((can_compile ? "SET LOCAL jit = off; " : "") + sql));
  }

  void find_waiters() {
    const Response found = ask(with_own_locks(txid_) + own_waiters_query + lock_report::limit());
    bool hides_statements = false;
    for (int row = 0; row < found.rows(); ++row) {
      const std::string behind = found.value(1, row);
      const std::string statement = found.value(4, row);
      hides_statements |= statement.empty();
      locks_.waiters.push_back(lock_report::describe_waiter(
          "process " + found.value(0, row) + (behind == "0" ? "" : " behind process " + behind),
          found.value(2, row), statement.empty() ? "" : found.value(3, row), statement));
    }
    locks_.waiters = lock_report::cut(std::move(locks_.waiters), "waiters");
    if (hides_statements) unseen_.emplace_back("other users' statements take the role pg_read_all_stats");
  }

  void find_rows(const std::vector<std::string>& tables) {
    unseen_.emplace_back(
        "PostgreSQL does not show the rows that it inserted, locked under a savepoint, or locked together "
        "with another transaction");
    const base::Instant deadline = base::deadline_in(time_to_search_tables);
    for (const std::string& table : tables) {
      if (rows_.size() > lock_report::most_listed) break;
      if (base::has_passed(deadline)) {
        unseen_.emplace_back("there was no time to search all the tables for rows");
        break;
      }
      search(table);
    }
    std::ranges::move(lock_report::cut(std::move(rows_), "rows"), std::back_inserter(locks_.held));
  }

  // A row's xmax is the transaction that has changed or locked it, or else a multixact: a set of such
  // transactions, which is numbered apart. SQL cannot tell which, so a number that could be either proves
  // nothing.
  void search(const std::string& oid) {
    const Response table =
        ask("SELECT c.oid::regclass, mxid_age('" + txid_ +
            "') BETWEEN 1 AND mxid_age(relminmxid), (SELECT string_agg(quote_ident(attname), ', ' ORDER BY "
            "array_position(conkey, attnum)) FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND "
            "attnum = ANY (conkey) WHERE conrelid = c.oid AND contype = 'p') FROM pg_class c WHERE c.oid = " +
            oid);
    if (table.rows() == 0) return;
    const std::string name = table.value(0);
    const std::string key = table.value(2).empty() ? "ctid" : table.value(2);
    const std::string source = " FROM ONLY " + name + " WHERE xmax = '" + txid_ + "'";
    const auto give_up = [&](const std::string& why) {
      unseen_.push_back("the rows of " + name + " were not searched, as " + why);
    };
    if (require_boolean(table.value(1)))
      return give_up("a shared lock of others may bear the same number as this transaction, " + txid_);

    const Response size =
        connection_.exchange(settings_for_looking + ("SELECT pg_relation_size(" + oid + ")"));
    if (size.failed()) return give_up("it cannot be read now (" + size.message + ")");
    if (parse_number<std::int64_t>(size.value()) > largest_table_to_search)
      return give_up("it is larger than 64 MB (to do so, run: SELECT " + key + source + ")");
    const Response rows =
        connection_.exchange(settings_for_looking + ("SELECT left(ROW(" + key + ")::text, 1000)") + source +
                             " ORDER BY " + key + lock_report::limit());
    if (rows.failed()) return give_up("it cannot be read now (" + rows.message + ")");
    const std::string subject = "row of " + name + " with (" + key + ") = ";
    for (int row = 0; row < rows.rows(); ++row)
      rows_.push_back(subject + base::shorten(rows.value(0, row), lock_report::longest_value));
  }

  Connection& connection_;
  const std::string txid_;
  xa::BranchLocks locks_;
  std::vector<std::string> rows_;
  std::vector<std::string> unseen_;
};

}  // namespace

xa::BranchLocks locks_of_prepared(Connection& connection, const xa::Xid& xid) {
  const Response listed = connection.query(
      "SELECT transaction FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database() "
      "AND gid = " +
      connection.literal(to_gid(xid)));
  if (listed.rows() == 0) return {.unseen = "it is no longer prepared"};
  return LockSearch(connection, std::to_string(require_number<std::uint32_t>(listed.value()))).run();
}

}  // namespace flextx::rm::postgres
