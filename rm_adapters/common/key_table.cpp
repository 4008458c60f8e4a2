#include "rm_adapters/common/key_table.hpp"

#include "base/text.hpp"
#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm {

// The constraint is there for its index, which every engine makes in the same statement.
KeyTable::KeyTable(SqlSession& database)
    : database_(database),
      table_(database, "flextx_keys",
             "writer VARCHAR(64) NOT NULL, is_committed INTEGER NOT NULL, expires BIGINT NOT NULL, "
             "looks BIGINT NOT NULL DEFAULT 0, UNIQUE (expires, id)") {}

std::optional<KeyTable::Row> KeyTable::find(const std::string& id) {
  const Reply found = table_.ask("SELECT writer, is_committed, expires FROM " + table_.name() +
                                 " WHERE id = " + OwnTable::key(id) + OwnTable::all_rows);
  if (found.rows.empty()) return std::nullopt;
  const std::vector<std::string>& row = found.rows.front();
  return Row{row.at(0), require_boolean(row.at(1)), require_number<std::int64_t>(row.at(2))};
}

std::vector<std::string> KeyTable::find_present(std::span<const std::string> ids) {
  std::vector<std::string> literals(ids.size());
  std::ranges::transform(ids, literals.begin(), OwnTable::key);
  Reply found = table_.ask("SELECT id FROM " + table_.name() + " WHERE id IN (" + base::join(literals) + ")" +
                           OwnTable::all_rows);
  std::vector<std::string> present;
  present.reserve(found.rows.size());
  for (auto& row : found.rows) present.push_back(std::move(row.at(0)));
  return present;
}

bool KeyTable::has_unexpired(const std::string& id_prefix, std::int64_t now) {
  const Reply found = table_.ask(
      "SELECT 1 FROM " + table_.name() + " WHERE expires >= " + std::to_string(now) + " AND SUBSTR(id, 1, " +
      std::to_string(id_prefix.size()) + ") = " + OwnTable::key(id_prefix) + " LIMIT 1");
  return !found.rows.empty();
}

bool KeyTable::erase_expired(std::int64_t now) {
  constexpr std::size_t rows_in_a_statement = 500;
  const std::string expired = " FROM " + table_.name() + " WHERE expires < " + std::to_string(now);
  const Reply found = table_.ask("SELECT id" + expired + " LIMIT " + std::to_string(rows_in_a_statement));
  std::vector<std::string> ids;
  ids.reserve(found.rows.size());
  for (const auto& row : found.rows) ids.push_back(OwnTable::key(row.at(0)));
  if (!ids.empty())
    database_.table_sql.run_deletion(database_, "DELETE" + expired + " AND id IN (" + base::join(ids) + ")");
  return ids.size() == rows_in_a_statement;
}

bool KeyTable::replace(const std::string& id, const std::string& last_writer, const Row& row) {
  if (last_writer.empty()) return add({&id, 1}, row);
  return count_changes("UPDATE " + table_.name() + " SET writer = " + OwnTable::key(row.writer) +
                       ", is_committed = " + (row.is_committed ? "1" : "0") +
                       ", expires = " + std::to_string(row.expires) + " WHERE id = " + OwnTable::key(id) +
                       " AND writer = " + OwnTable::key(last_writer)) == 1;
}

bool KeyTable::add(std::span<const std::string> ids, const Row& row) {
  const std::string rest =
      ", " + OwnTable::key(row.writer) + (row.is_committed ? ", 1, " : ", 0, ") + std::to_string(row.expires);
  std::vector<std::string> rows;
  rows.reserve(ids.size());
  for (const std::string& id : ids) rows.push_back("(" + OwnTable::key(id) + rest + ")");
  return count_changes(database_.table_sql.insertion_unless_present(
             " INTO " + table_.name() + " (id, writer, is_committed, expires) VALUES " + base::join(rows))) ==
         std::ssize(ids);
}

bool KeyTable::confirm(const std::string& id) {
  return count_changes("UPDATE " + table_.name() + " SET looks = looks + 1 WHERE id = " + OwnTable::key(id) +
                       " AND is_committed = 1") == 1;
}

std::int64_t KeyTable::count_changes(const std::string& sql) try {
  if (database_.table_sql.counts_by_returning) return std::ssize(table_.ask(sql + " RETURNING 1").rows);
  return table_.ask(sql).count;
} catch (const xa::Failure& failure) {
  if (!database_.table_sql.is_conflict(failure.cause())) throw;
  throw xa::Failure(xa::Code::rb_transient, failure.what(), failure.cause());
}

}  // namespace flextx::rm
