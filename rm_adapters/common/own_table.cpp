#include "rm_adapters/common/own_table.hpp"

#include <algorithm>
#include <boost/algorithm/hex.hpp>
#include <boost/algorithm/string/join.hpp>
#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm {
namespace {

Parameters row(const std::string& key, std::string_view results) {
  const auto* const bytes = reinterpret_cast<const std::byte*>(results.data());
  return {{"id", key}, {"results", Blob(bytes, bytes + results.size())}};
}

}  // namespace

const std::string& only_value(const Reply& reply) {
  if (reply.rows.size() != 1 || reply.rows.front().size() != 1)
    throw unexpected_reply(std::to_string(reply.rows.size()) + " rows", "one value");
  return reply.rows.front().front();
}

std::string TableSql::deletion(const std::string& table, const std::vector<std::string>& key_literals) const {
  return "DELETE FROM " + table + " WHERE id IN (" + boost::join(key_literals, ", ") + ")";
}

bool TableSql::is_conflict(const xa::DatabaseError& error) const { return means_conflict(error.sqlstate); }

OwnTable::OwnTable(SqlSession& database, const char* name, std::string columns)
    : database_(database), engine_(database.table_sql), bare_name_(name), columns_(std::move(columns)) {}

std::string OwnTable::definition_as(const std::string& table) const {
  return "CREATE TABLE IF NOT EXISTS " + table + " (id " + engine_.key_type + " PRIMARY KEY, " +
         boost::replace_all_copy(columns_, "BYTES", engine_.bytes_type) + ")" + engine_.table_options;
}

const std::string& OwnTable::name() {
  if (name_.empty()) name_ = database_.locate(bare_name_);
  if (name_.empty())
    throw xa::Failure(xa::Code::rm_error, "the table " + bare_name_ + " is missing, or may not be written");
  return name_;
}

Reply OwnTable::ask(const std::string& sql) { return database_.ask(engine_.with_own_rights(sql)); }

bool OwnTable::is_in_catalog() {
  if (engine_.catalog == nullptr) return !(name_ = database_.locate(bare_name_)).empty();
  return !ask(std::string("SELECT 1 FROM ") + engine_.catalog + key(bare_name_) + all_rows).rows.empty();
}

bool OwnTable::exists() {
  if (name_.empty()) name_ = database_.locate(bare_name_);
  if (name_.empty()) return false;
  const auto read = [this] { ask("SELECT id FROM " + name_ + " LIMIT 0"); };
  try {
    read();
  } catch (const xa::Failure& failure) {
    if (failure.code() == xa::Code::rm_failed) throw;
    if (!is_in_catalog()) return false;
    read();  // another process may have made it just now
  }
  return true;
}

// A user who may not create tables is refused even if the table exists.
void OwnTable::require() {
  if (!exists()) create();
  engine_.require_transactional(*this);
}

void OwnTable::create() try {
  // If it has just been made, PostgreSQL would print a notice on the application's standard error.
  ask(boost::replace_first_copy(definition_as(name_.empty() ? bare_name_ : name_), " IF NOT EXISTS", ""));
  name();
} catch (const xa::Failure& failure) {
  if (exists()) return;  // of two who create it, one may fail
  if (xa::is_conflict(failure.code())) throw;
  throw xa::Failure(failure.code(),
                    "cannot create the table " + bare_name_ + ": " + failure.what() +
                        "; have an administrator run what flextx init --print --user NAME prints");
}

std::string OwnTable::key(std::string_view text) {
  const auto is_harmless = [](char c) { return c >= '-' && c <= 'z' && c != '\\'; };
  if (!std::ranges::all_of(text, is_harmless))
    throw xa::Failure(xa::Code::rm_error, "one of flextx's tables has a key that flextx did not make");
  return std::string("'").append(text).append("'");
}

std::string OwnTable::bytes(std::string_view content) const {
  std::string literal = engine_.bytes_quote;
  const std::size_t start = literal.size();
  literal.append(2 * content.size(), '0').append("'");
  boost::algorithm::hex(content.begin(), content.end(), literal.data() + start);
  return literal;
}

std::string OwnTable::from_hex(const std::string& hex) try {
  return boost::algorithm::unhex(hex);
} catch (const boost::algorithm::hex_decode_error&) {
  throw unexpected_reply(hex, "hexadecimal digits");
}

// No key has a character above z.
std::string OwnTable::has_prefix(const std::string& prefix) {
  std::string limit = key(prefix);
  limit.insert(limit.size() - 1, "~");
  return "id >= " + key(prefix) + " AND id < " + limit;
}

std::string OwnTable::deletion(std::span<const std::string> keys) {
  std::vector<std::string> literals(keys.size());
  std::ranges::transform(keys, literals.begin(), key);
  return engine_.deletion(name(), literals);
}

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
  if (engine_.counts_by_returning) {
    const std::string id = OwnTable::key(key);
    const std::string bytes = table_.bytes(results);
    const std::optional<bool> is_new = added ? std::nullopt : database_.add_marker(table_.name(), id, bytes);
    return is_new ? *is_new : !table_.ask(statement(id, bytes) + " RETURNING 1").rows.empty();
  }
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
