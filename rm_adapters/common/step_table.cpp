#include "rm_adapters/common/step_table.hpp"

#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm {
namespace {

Parameters row(const std::string& key, std::string_view results) {
  const auto* const bytes = reinterpret_cast<const std::byte*>(results.data());
  return {{"id", key}, {"results", Blob(bytes, bytes + results.size())}};
}

}  // namespace

StepTable::StepTable(SqlSession& database)
    : database_(database),
      engine_(database.table_sql),
      table_(database, "flextx_steps", "results BYTES NOT NULL, looks INTEGER NOT NULL DEFAULT 0") {}

std::vector<std::string> StepTable::list(const std::string& prefix) {
  std::vector<std::string> keys;
  if (!table_.exists()) return keys;
  Reply found = table_.ask("SELECT id FROM " + table_.name() + " WHERE " + OwnTable::has_prefix(prefix) +
                           OwnTable::all_rows);
  for (auto& one : found.rows) keys.push_back(std::move(one.front()));
  return keys;
}

std::string StepTable::insertion(const std::string& key, const std::string& results) {
  return engine_.insertion_unless_present(" INTO " + table_.name() + " (id, results) VALUES (" + key + ", " +
                                          results + ")");
}

void StepTable::expect(const std::string& key, std::string_view results) {
  // After a query for the table's name, the step could no longer set its isolation level.
  if (!table_.is_located()) return;
  expected_results_ = results;
  if (!engine_.binds_ahead) {
    database_.send_ahead(insertion(OwnTable::key(key), table_.bytes(results)), {});
  } else {
    database_.send_ahead(insertion(":id", ":results"), row(key, results));
  }
}

bool StepTable::add(const std::string& key, std::string_view results) {
  const std::optional<std::int64_t> added = database_.take_ahead();
  if (added && (*added != 1 || results == expected_results_)) return *added == 1;
  const auto statement = [&](const std::string& id, const std::string& bytes) {
    return added ? "UPDATE " + table_.name() + " SET results = " + bytes + " WHERE id = " + id
                 : insertion(id, bytes);
  };
  if (engine_.counts_by_returning)
    return !table_.ask(statement(OwnTable::key(key), table_.bytes(results)) + " RETURNING 1").rows.empty();
  // Under EMPTY_STRING_IS_NULL, MariaDB takes an empty parameter for NULL.
  return database_.execute(statement(":id", results.empty() ? "X''" : ":results"), row(key, results))
             .row_count == 1;
}

std::string StepTable::confirm(const std::string& key) {
  const std::string condition = " WHERE id = " + OwnTable::key(key);
  table_.ask("UPDATE " + table_.name() + " SET looks = looks + 1" + condition);
  const Reply found = table_.ask("SELECT " + table_.as_hex("results") + " FROM " + table_.name() + condition +
                                 OwnTable::all_rows);
  if (found.rows.empty()) throw xa::Failure(xa::Code::rm_error, "a row of flextx_steps has disappeared");
  return OwnTable::from_hex(only_value(found));
}

std::function<void()> StepTable::logical_prepare(const std::string& key) {
  return database_.logical_prepare(table_.name(), OwnTable::key(key));
}

}  // namespace flextx::rm
