#include "rm_adapters/mysql/tables.hpp"

#include <boost/algorithm/string/join.hpp>

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/checks.hpp"

namespace flextx::rm::mysql {
namespace {

std::string name_of(std::int64_t lock) { return "'flextx " + std::to_string(lock) + "'"; }

// An expression with a digit for each lock, which is 1 if the lock is free.
std::string free_digits(std::span<const std::int64_t> locks) {
  std::string list;
  for (const std::int64_t lock : locks)
    list += (list.empty() ? "IS_FREE_LOCK(" : ", IS_FREE_LOCK(") + name_of(lock) + ")";
  return "CONCAT(" + list + ")";
}

struct MysqlTableSql final : TableSql {
  MysqlTableSql() {
    key_type = "VARBINARY(255)";
    bytes_type = "LONGBLOB";
    table_options = " ENGINE = InnoDB";
    body_column = "`body`";  // MariaDB reserves the word under sql_mode = ORACLE
    share_lock = " LOCK IN SHARE MODE";
    catalog = "information_schema.tables WHERE table_schema = DATABASE() AND table_name = ";
    binds_ahead = false;
  }

  // Without NO_ENGINE_SUBSTITUTION in sql_mode, a server may use another engine than the one named.
  void require_transactional(OwnTable& table) const override {
    const std::string& name = table.bare_name();
    const Reply other = table.ask(
        "SELECT engine FROM information_schema.tables WHERE table_schema = DATABASE() "
        "AND engine <> 'InnoDB' AND table_name = " +
        OwnTable::key(name) + OwnTable::all_rows);
    if (other.rows.empty()) return;
    throw xa::Failure(xa::Code::rm_error,
                      "the table " + name + " uses " + other.rows.front().front() +
                          ", which cannot roll back; unset enforce_storage_engine if it is "
                          "set, and run ALTER TABLE " +
                          name + " ENGINE = InnoDB");
  }

  bool is_conflict(const xa::DatabaseError& error) const override {
    return conflict_code(static_cast<unsigned>(error.number)).has_value();
  }

  std::string insertion_unless_present(const std::string& into) const override {
    return "INSERT IGNORE" + into;
  }

  // Given a list of keys, MySQL and MariaDB scan a small table even with FORCE INDEX. They would lock all of
  // it, and wait for each row that another transaction is adding. A join makes them look each key up, but
  // looks careless to sql_safe_updates, which each of them turns off by a comment that the other ignores.
  std::string deletion(const std::string& table,
                       const std::vector<std::string>& key_literals) const override {
    return "/*M! SET STATEMENT sql_safe_updates = 0 FOR */ DELETE /*+ SET_VAR(sql_safe_updates = 0) */ t "
           "FROM (SELECT " +
           boost::join(key_literals, " AS k UNION ALL SELECT ") + " AS k) l STRAIGHT_JOIN " + table +
           " t FORCE INDEX (PRIMARY) ON id = k";
  }

  // At a higher level of isolation, InnoDB would lock the gaps between the rows, where others add theirs. But
  // a binary log of statements refuses writes at this level.
  void run_deletion(SqlSession& database, const std::string& deletion) const override {
    const Reply logs_statements = database.ask("SELECT @@log_bin AND @@binlog_format = 'STATEMENT' LIMIT 1");
    if (!require_boolean(only_value(logs_statements)))
      database.ask("SET TRANSACTION ISOLATION LEVEL READ COMMITTED");
    database.ask(deletion);
  }
};

}  // namespace

const TableSql& engine_table_sql() {
  static const auto* const sql = new MysqlTableSql();  // sessions may outlive static objects
  return *sql;
}

void LogTables::require_primary() {
  if (is_off(only_value(database().ask("SELECT @@GLOBAL.read_only LIMIT 1")))) return;
  connection_.close();
  throw xa::Failure(xa::Code::rm_error,
                    "the server is read-only, so its copy of the log may be stale; connect to the primary");
}

LogTables::Census LogTables::census(const std::string& incarnation_prefix, const std::string& record_prefix) {
  const auto probe = [](std::span<const std::int64_t> locks) {
    return "CONCAT(@@GLOBAL.read_only) NOT IN ('0', 'OFF'), " + free_digits(locks);
  };
  return census_by(probe, incarnation_prefix, record_prefix);
}

void LogTables::take(std::int64_t lock) {
  const xa::Limits& limits = connection_.limits();
  database().ask("SET wait_timeout = " + std::to_string(limits.silence().count()));
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(limits.lock_wait).count();
  const Reply taken =
      database().ask("SELECT GET_LOCK(" + name_of(lock) + ", " + std::to_string(seconds) + ") LIMIT 1");
  if (!require_boolean(only_value(taken)))
    throw xa::Failure(xa::Code::rm_error, "an earlier connection of this process has yet to end");
}

void LogTables::release(std::int64_t lock) { database().ask("DO RELEASE_LOCK(" + name_of(lock) + ")"); }

std::vector<bool> LogTables::are_held(std::span<const std::int64_t> locks) {
  return to_held(only_value(database().ask("SELECT " + free_digits(locks) + " LIMIT 1")));
}

}  // namespace flextx::rm::mysql
