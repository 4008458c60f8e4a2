#include "rm_adapters/common/step_table.hpp"

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {
namespace {

using Family = xa::Dialect::Family;

}  // namespace

std::string StepTable::definition() const {
  const std::string start = "CREATE TABLE IF NOT EXISTS flextx_steps ";
  switch (family_) {
    case Family::postgres:
      return start +
             "(id text COLLATE \"C\" PRIMARY KEY, results bytea NOT NULL, looks integer NOT NULL DEFAULT 0)";
    case Family::mysql:
      return start +
             "(id VARBINARY(160) PRIMARY KEY, results MEDIUMBLOB NOT NULL, looks INT NOT NULL DEFAULT 0) "
             "ENGINE = InnoDB";
    case Family::sqlite: break;
  }
  return start +
         "(id TEXT PRIMARY KEY, results BLOB NOT NULL, looks INTEGER NOT NULL DEFAULT 0) WITHOUT ROWID";
}

bool StepTable::exists() {
  // An error would go into PostgreSQL's log.
  if (family_ == Family::postgres)
    return !database_.execute("SELECT pg_catalog.to_regclass('flextx_steps')", {}).rows.at(0).at(0).is_null();
  return succeeds([&] { database_.execute("SELECT id FROM flextx_steps LIMIT 0", {}); });
}

// A user who may not create tables is refused even if the table exists, and of two who create it one may
// fail.
void StepTable::require_table() {
  if (exists()) return;
  try {
    database_.execute(definition(), {});
  } catch (const xa::Failure& failure) {
    if (exists()) return;
    throw xa::Failure(failure.code(), std::string("cannot create the table flextx_steps: ") + failure.what() +
                                          "; have an administrator run what flextx init --print prints");
  }
}

void StepTable::erase(std::span<const std::string> keys) {
  std::string list;
  Parameters values;
  for (const std::string& key : keys) {
    const std::string name = "k" + std::to_string(values.size());
    list += (list.empty() ? ":" : ", :") + name;
    values.emplace(name, key);
  }
  // InnoDB would otherwise lock the gaps between the rows, where running steps add theirs.
  if (family_ == Family::mysql) database_.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED", {});
  database_.execute("DELETE FROM flextx_steps WHERE id IN (" + list + ")", values);
}

bool StepTable::add(const std::string& key, std::string_view results) {
  const auto* const bytes = reinterpret_cast<const std::byte*>(results.data());
  const char* const sql =
      family_ == Family::mysql
          ? "INSERT IGNORE INTO flextx_steps (id, results) VALUES (:id, :results)"
          : "INSERT INTO flextx_steps (id, results) VALUES (:id, :results) ON CONFLICT DO NOTHING";
  return database_.execute(sql, {{"id", key}, {"results", Blob(bytes, bytes + results.size())}}).row_count ==
         1;
}

std::string StepTable::confirm(const std::string& key) {
  database_.execute("UPDATE flextx_steps SET looks = looks + 1 WHERE id = :id", {{"id", key}});
  const Result found = database_.execute("SELECT results FROM flextx_steps WHERE id = :id", {{"id", key}});
  if (found.rows.empty()) throw xa::Failure(xa::Code::rm_error, "a row of flextx_steps has disappeared");
  const Blob& results = found.rows.front().front().blob();
  return {reinterpret_cast<const char*>(results.data()), results.size()};
}

}  // namespace flextx::rm
