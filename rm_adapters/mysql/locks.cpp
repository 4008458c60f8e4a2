// Neither MySQL nor MariaDB tells which InnoDB transaction has which XID. So locks are called a branch's only
// if no other branch is prepared on the server.
#include "rm_adapters/mysql/locks.hpp"

#include <algorithm>
#include <iterator>
#include <set>
#include <sstream>
#include <thread>

#include "rm_adapters/common/lock_report.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/mysql/detached.hpp"

namespace flextx::rm::mysql {
namespace {

// Longer than an ordinary commit stays prepared, and than InnoDB keeps its lists of transactions and waits.
constexpr base::Duration time_to_stay_prepared(250);

// Only this report tells that a transaction is prepared. It is not cached.
std::set<std::uint64_t> prepared_in_innodb(Connection& connection) {
  constexpr std::string_view start = "---TRANSACTION ";
  std::set<std::uint64_t> ids;
  std::istringstream report(connection.work("SHOW ENGINE INNODB STATUS").value(2));
  for (std::string line; std::getline(report, line);) {
    if (line.starts_with(start) && line.find(", ACTIVE (PREPARED) ") != std::string::npos)
      ids.insert(parse_number<std::uint64_t>(std::string_view(line).substr(start.size())));
  }
  ids.erase(0);
  return ids;
}

// What stays prepared for a while, as opposed to the commits that pass by on a busy server. Each of the
// transactions was prepared before the first scan and after the second, so its XID is among the branches.
struct LongPrepared {
  explicit LongPrepared(Connection& connection) {
    const std::set<std::uint64_t> before = prepared_in_innodb(connection);
    const std::vector<xa::Xid> first = DetachedBranches(connection).scan();
    std::this_thread::sleep_for(time_to_stay_prepared);
    for (const xa::Xid& xid : DetachedBranches(connection).scan()) {
      if (std::ranges::count(first, xid) > 0) branches.insert(xid);
    }
    for (const std::uint64_t id : prepared_in_innodb(connection)) {
      if (before.contains(id)) transactions.push_back(std::to_string(id));
    }
  }

  std::set<xa::Xid> branches;
  std::vector<std::string> transactions;
};

// These give the table, the mode, and for a row the index and the key. MariaDB lists a lock only while
// somebody waits for it.
std::string innodb_locks_query(const Connection& connection, const std::string& ids,
                               const std::string& type) {
  if (connection.is_mariadb()) {
    return "SELECT DISTINCT REPLACE(lock_table, '`', ''), lock_mode, lock_index, lock_data FROM "
           "information_schema.innodb_locks WHERE lock_trx_id IN " +
           ids + " AND lock_type = '" + type + "'" + lock_report::limit();
  }
  return "SELECT DISTINCT CONCAT(object_schema, '.', object_name), lock_mode, index_name, lock_data FROM "
         "performance_schema.data_locks WHERE engine = 'INNODB' AND engine_transaction_id IN " +
         ids + " AND lock_status = 'GRANTED' AND lock_type = '" + type + "'" + lock_report::limit();
}

std::vector<std::string> held_by(Connection& connection, const std::string& ids, const std::string& type) {
  std::vector<std::string> lines;
  for (const auto& row : connection.work(innodb_locks_query(connection, ids, type)).rows) {
    // The server leaves the key out if its page is not in memory.
    const std::string key =
        row.at(3).empty() ? "an unknown key" : "(" + base::shorten(row[3], lock_report::longest_value) + ")";
    lines.push_back(
        (type == "TABLE" ? "table " + row[0] : "row of " + row[0] + " with " + key + " in index " + row[2]) +
        " (" + row[1] + ")");
  }
  return lock_report::cut(std::move(lines), type == "TABLE" ? "tables" : "rows");
}

// The list of transactions comes from a cache, so only a waiter that is still in a statement counts.
std::vector<std::string> waiters_for(Connection& connection, const std::string& ids) {
  const std::string waiting =
      connection.is_mariadb()
          ? "requesting_trx_id FROM information_schema.innodb_lock_waits WHERE blocking_trx_id"
          : "requesting_engine_transaction_id FROM performance_schema.data_lock_waits WHERE "
            "blocking_engine_transaction_id";
  const Response found = connection.work(
      "SELECT p.id, CONCAT_WS(', ', p.user, p.host), p.time, t.trx_query FROM information_schema.innodb_trx "
      "t "
      "JOIN information_schema.processlist p ON p.id = t.trx_mysql_thread_id AND p.command <> 'Sleep' "
      "WHERE t.trx_id IN (SELECT " +
      waiting + " IN " + ids + ") ORDER BY p.time DESC, p.id" + lock_report::limit());
  std::vector<std::string> lines;
  lines.reserve(found.rows.size());
  for (const auto& row : found.rows)
    lines.push_back(lock_report::describe_waiter("connection " + row.at(0), row.at(1), row.at(2), row.at(3)));
  return lock_report::cut(std::move(lines), "waiters");
}

bool records_locks(Connection& connection) {
  return connection.is_mariadb() || connection.work("SELECT @@performance_schema LIMIT 1").value() == "1";
}

constexpr const char* locks_are_not_recorded = "it records no locks, as performance_schema is off";

xa::BranchLocks locks_of_only(Connection& connection, const std::string& transaction) {
  const std::string ids = "(" + transaction + ")";
  // One that runs a statement may be an ordinary transaction in the middle of its commit.
  const Response counts = connection.work(
      "SELECT trx_rows_modified, trx_rows_locked FROM information_schema.innodb_trx WHERE trx_query IS NULL "
      "AND trx_id = " +
      transaction + " LIMIT 1");
  if (counts.rows.empty()) return {.unseen = "InnoDB's list of transactions is changing; look again"};
  xa::BranchLocks locks{{"InnoDB transaction " + transaction +
                         ", the only one prepared on the server (rows " + "changed: " + counts.value(0) +
                         ", row locks: " + counts.value(1) + ")"}};
  if (!records_locks(connection)) return {.held = locks.held, .unseen = locks_are_not_recorded};
  for (const char* const type : {"TABLE", "RECORD"})
    std::ranges::move(held_by(connection, ids, type), std::back_inserter(locks.held));
  locks.waiters = waiters_for(connection, ids);
  locks.unseen = connection.is_mariadb() ? "MariaDB shows a lock only while somebody waits for it"
                                         : "MySQL shows an inserted row only once somebody has waited for it";
  locks.unseen += "; waits for metadata locks, as by ALTER TABLE, are not shown";
  // See DetachedBranches. A branch that has changed nothing has no transaction to be counted beside that one.
  if (connection.is_mariadb())
    locks.unseen += "; if this branch changed no row, these belong to one that MariaDB has lost track of";
  return locks;
}

std::string locks_among(Connection& connection, const LongPrepared& prepared) {
  std::string text = "the server does not tell which transaction has which XID, and it has " +
                     std::to_string(std::max(prepared.branches.size(), prepared.transactions.size())) +
                     " that are prepared";
  if (!records_locks(connection)) return text + "; " + locks_are_not_recorded;
  const std::string ids = "(" + base::join(prepared.transactions) + ")";
  const std::vector<std::string> held =
      held_by(connection, ids, connection.is_mariadb() ? "RECORD" : "TABLE");
  const std::vector<std::string> waiters = waiters_for(connection, ids);
  if (!held.empty()) text += "; one or another of them holds: " + base::join(held, "; ");
  return text + (waiters.empty() ? "; nobody waits for their rows"
                                 : "; waiting for one or another of them: " + base::join(waiters, "; "));
}

}  // namespace

xa::BranchLocks locks_of_prepared(Connection& connection, const xa::Xid& xid) try {
  const LongPrepared prepared(connection);
  if (!prepared.branches.contains(xid)) return {.unseen = "it is no longer prepared"};
  if (prepared.transactions.empty())
    return {.unseen = "InnoDB shows no prepared transaction, as when a branch has changed no row"};
  if (prepared.branches.size() == 1 && prepared.transactions.size() == 1)
    return locks_of_only(connection, prepared.transactions.front());
  return {.unseen = locks_among(connection, prepared)};
} catch (const xa::Failure& failure) {
  if (failure.code() != xa::Code::rm_error) throw;
  return {.unseen = failure.what() + std::string("; to see locks, the user needs PROCESS ON *.*") +
                    (connection.is_mariadb() ? "" : " and SELECT ON performance_schema.*")};
}

}  // namespace flextx::rm::mysql
