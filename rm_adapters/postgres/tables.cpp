#include "rm_adapters/postgres/tables.hpp"

#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr int first_with_idle_timeout = 140000;

// An expression with a digit for each lock, which is 1 if the lock is free.
std::string free_digits(std::span<const std::int64_t> locks) {
  std::string list;
  for (const std::int64_t lock : locks) list += (list.empty() ? "" : ",") + std::to_string(lock);
  return "pg_catalog.array_to_string(ARRAY(SELECT pg_catalog.pg_try_advisory_xact_lock_shared(n)::int "
         "FROM pg_catalog.unnest('{" +
         list + "}'::bigint[]) WITH ORDINALITY AS l (n, place) ORDER BY place), '')";
}

struct PostgresTableSql final : TableSql {
  PostgresTableSql() {
    key_type = "text COLLATE \"C\"";
    bytes_type = "bytea";
    bytes_quote = R"(E'\\x)";
    counts_by_returning = true;
  }

  std::string as_hex(const std::string& column) const override {
    return "pg_catalog.encode(" + column + ", 'hex')";
  }
  std::string with_own_rights(const std::string& sql) const override { return as_initial_role(sql); }
  // At a higher level of isolation, the deletion could fail the transactions that add rows.
  void run_deletion(SqlSession& database, const std::string& deletion) const override {
    database.ask("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; " + as_initial_role(deletion));
  }
};

}  // namespace

// Neither further query has a column. CASE fixes the order of the calls, and NULL stands for the default.
std::string as_initial_role(const std::string& sql) {
  return "SELECT WHERE CASE "
         "WHEN pg_catalog.set_config('flextx.role', pg_catalog.current_setting('role'), true) IS NOT NULL "
         "THEN pg_catalog.set_config('role', NULL, true) IS NULL END; " +
         sql +
         "; SELECT WHERE "
         "pg_catalog.set_config('role', pg_catalog.current_setting('flextx.role'), true) IS NULL";
}

const TableSql& engine_table_sql() {
  static const auto* const sql = new PostgresTableSql();  // sessions may outlive static objects
  return *sql;
}

// CASE fixes the order of the two locks. Without them the body is NULL, which the table refuses, and the
// server then skips the COMMIT that follows. The check adds a row only in order to be refused.
void LogTables::define_routines() {
  if (!insertion_.empty()) return;
  const auto if_held = [](const std::string& lock, const std::string& value) {
    return "CASE WHEN NOT pg_catalog.pg_try_advisory_xact_lock_shared(" + lock + " + 1) THEN NULL " +
           "WHEN pg_catalog.pg_try_advisory_xact_lock_shared(" + lock + ") THEN NULL " +
           "WHEN pg_catalog.current_setting('synchronous_commit') <> 'off' THEN " + value +
           " WHEN pg_catalog.set_config('synchronous_commit', 'on', true) = 'on' THEN " + value + " END";
  };
  const std::string insert = " AS INSERT INTO " + log().name() + " (id, body) ";
  check_ = " (bigint)" + insert + "SELECT '', NULL WHERE " + if_held("$1", "true") + " IS NULL";
  insertion_ = " (text, bytea, bigint)" + insert + "VALUES ($1, " + if_held("$3", "$2") + ")";
}

bool LogTables::is_refusal(const Response& response) {
  const char* const table = response.results.empty()
                                ? nullptr
                                : PQresultErrorField(response.results.back().get(), PG_DIAG_TABLE_NAME);
  return response.sqlstate == "23502" && table != nullptr && std::string_view(table) == "flextx_log";
}

void LogTables::add_at_commit(const std::string& incarnation, std::span<const Record> records) {
  define_routines();
  const std::string lock = std::to_string(lock_of(incarnation));
  for (const auto& [key, body] : records)
    additions_.emplace_back(insertion_, std::vector{OwnTable::key(key), log().bytes(body), lock});
}

bool LogTables::commit_as(const std::string& incarnation) {
  define_routines();
  additions_.emplace_back(check_, std::vector{std::to_string(lock_of(incarnation))});
  return true;
}

bool LogTables::append_additions(std::string& command) {
  for (const auto& [routine, arguments] : additions_) routines_.call(command, routine, arguments);
  return !std::exchange(additions_, {}).empty();
}

void LogTables::add_as(const std::string& incarnation, std::span<const Record> records) {
  add_at_commit(incarnation, records);
  std::string command;
  append_additions(command);
  database().ask(command);
}

LogTables::Census LogTables::census(const std::string& incarnation_prefix, const std::string& record_prefix) {
  const auto probe = [](std::span<const std::int64_t> locks) { return "0, " + free_digits(locks); };
  return census_by(probe, incarnation_prefix, record_prefix);
}

void LogTables::take(std::int64_t lock) {
  if (PQserverVersion(connection_.handle()) >= first_with_idle_timeout)
    database().ask("SET idle_session_timeout = " +
                   std::to_string(connection_.limits().silence().count() * 1000));
  database().ask("SELECT pg_catalog.pg_advisory_lock(" + std::to_string(lock) + ")");
}

void LogTables::release(std::int64_t lock) {
  database().ask("SELECT pg_catalog.pg_advisory_unlock(" + std::to_string(lock) + ")");
}

std::vector<bool> LogTables::are_held(std::span<const std::int64_t> locks) {
  return to_held(only_value(database().ask("SELECT " + free_digits(locks))));
}

void LogTables::await_additions(std::int64_t lock) {
  database().ask("SELECT pg_catalog.pg_advisory_xact_lock(" + std::to_string(lock + 1) + ")");
}

}  // namespace flextx::rm::postgres
