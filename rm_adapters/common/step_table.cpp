#include "rm_adapters/common/step_table.hpp"

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {
namespace {

using Family = OwnTable::Family;

Parameters row(const std::string& key, std::string_view results) {
  const auto* const bytes = reinterpret_cast<const std::byte*>(results.data());
  return {{"id", key}, {"results", Blob(bytes, bytes + results.size())}};
}

}  // namespace

StepTable::StepTable(Session& database, Family family)
    : database_(database),
      family_(family),
      table_(database, family, "flextx_steps", "results BYTES NOT NULL, looks INTEGER NOT NULL DEFAULT 0") {}

std::vector<std::string> StepTable::list(const std::string& prefix) {
  std::vector<std::string> keys;
  if (!table_.exists()) return keys;
  for (auto& found :
       database_.ask("SELECT id FROM " + table_.name() + " WHERE " + OwnTable::has_prefix(prefix)).rows)
    keys.push_back(std::move(found.front()));
  return keys;
}

void StepTable::erase(std::span<const std::string> keys) {
  // InnoDB would otherwise lock the gaps between the rows, where running steps add theirs.
  if (family_ == Family::mysql) database_.ask("SET TRANSACTION ISOLATION LEVEL READ COMMITTED");
  database_.ask(table_.deletion(keys));
}

std::string StepTable::insertion(const std::string& key, const std::string& results) {
  const std::string rest = " INTO " + table_.name() + " (id, results) VALUES (" + key + ", " + results + ")";
  return family_ == Family::mysql ? "INSERT IGNORE" + rest : "INSERT" + rest + " ON CONFLICT DO NOTHING";
}

void StepTable::expect(const std::string& key, std::string_view results) {
  expected_results_ = results;
  if (family_ == Family::mysql) {
    database_.send_ahead(insertion(OwnTable::key(key), table_.bytes(results)), {});
  } else {
    database_.send_ahead(insertion(":id", ":results"), row(key, results));
  }
}

bool StepTable::add(const std::string& key, std::string_view results) {
  const std::optional<std::int64_t> added = database_.take_ahead();
  if (!added) return database_.execute(insertion(":id", ":results"), row(key, results)).row_count == 1;
  if (*added == 1 && results != expected_results_)
    database_.execute("UPDATE " + table_.name() + " SET results = :results WHERE id = :id",
                      row(key, results));
  return *added == 1;
}

std::string StepTable::confirm(const std::string& key) {
  const std::string condition = " WHERE id = " + OwnTable::key(key);
  database_.ask("UPDATE " + table_.name() + " SET looks = looks + 1" + condition);
  const Reply found =
      database_.ask("SELECT " + table_.as_hex("results") + " FROM " + table_.name() + condition);
  if (found.rows.empty()) throw xa::Failure(xa::Code::rm_error, "a row of flextx_steps has disappeared");
  return OwnTable::from_hex(found.rows.front().front());
}

std::function<void()> StepTable::pledge(const std::string& key) {
  return database_.pledge(table_.name(), OwnTable::key(key));
}

}  // namespace flextx::rm
