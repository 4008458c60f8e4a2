#include "rm_adapters/common/step_table.hpp"

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {
namespace {

using Family = xa::Dialect::Family;

}  // namespace

std::string StepTable::definition(const std::string& table) const {
  const std::string start = "CREATE TABLE IF NOT EXISTS " + table + " ";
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

const std::string& StepTable::name() {
  if (name_.empty()) name_ = database_.locate_steps();
  if (name_.empty())
    throw xa::Failure(xa::Code::rm_error, "the table flextx_steps is missing, or may not be written");
  return name_;
}

bool StepTable::exists() {
  if (name_.empty()) name_ = database_.locate_steps();
  return !name_.empty() && succeeds([&] { database_.execute("SELECT id FROM " + name_ + " LIMIT 0", {}); });
}

// A user who may not create tables is refused even if the table exists, and of two who create it one may
// fail.
void StepTable::require_table() {
  if (exists()) return;
  try {
    database_.execute(name_.empty() ? definition() : definition(name_), {});
    name();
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
  database_.execute("DELETE FROM " + name() + " WHERE id IN (" + list + ")", values);
}

bool StepTable::add(const std::string& key, std::string_view results) {
  const auto* const bytes = reinterpret_cast<const std::byte*>(results.data());
  const std::string rest = " INTO " + name() + " (id, results) VALUES (:id, :results)";
  const std::string sql =
      family_ == Family::mysql ? "INSERT IGNORE" + rest : "INSERT" + rest + " ON CONFLICT DO NOTHING";
  return database_.add_marker(sql, {{"id", key}, {"results", Blob(bytes, bytes + results.size())}})
             .row_count == 1;
}

std::string StepTable::confirm(const std::string& key) {
  database_.execute("UPDATE " + name() + " SET looks = looks + 1 WHERE id = :id", {{"id", key}});
  const Result found = database_.execute("SELECT results FROM " + name() + " WHERE id = :id", {{"id", key}});
  if (found.rows.empty()) throw xa::Failure(xa::Code::rm_error, "a row of flextx_steps has disappeared");
  const Blob& results = found.rows.front().front().blob();
  return {reinterpret_cast<const char*>(results.data()), results.size()};
}

}  // namespace flextx::rm
