#include "rm_adapters/common/own_table.hpp"

#include <algorithm>
#include <boost/algorithm/hex.hpp>
#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm {

std::string OwnTable::definition_as(const std::string& table) const {
  const auto with = [&](const char* key_type, const char* bytes_type, const char* options) {
    return "CREATE TABLE IF NOT EXISTS " + table + " (id " + key_type + " PRIMARY KEY, " +
           boost::replace_all_copy(columns_, "BYTES", bytes_type) + ")" + options;
  };
  switch (family_) {
    case Family::postgres: return with("text COLLATE \"C\"", "bytea", "");
    case Family::mysql: return with("VARBINARY(255)", "LONGBLOB", " ENGINE = InnoDB");
    case Family::sqlite: break;
  }
  return with("TEXT", "BLOB", " WITHOUT ROWID");
}

const std::string& OwnTable::name() {
  if (name_.empty()) name_ = database_.locate(bare_name_);
  if (name_.empty())
    throw xa::Failure(xa::Code::rm_error, "the table " + bare_name_ + " is missing, or may not be written");
  return name_;
}

bool OwnTable::exists() {
  if (name_.empty()) name_ = database_.locate(bare_name_);
  if (name_.empty()) return false;
  try {
    database_.ask("SELECT id FROM " + name_ + " LIMIT 0");
    return true;
  } catch (const xa::Failure& failure) {
    if (failure.code() == xa::Code::rm_failed) throw;
    return false;
  }
}

// A user who may not create tables is refused even if the table exists, and of two who create it one may
// fail.
void OwnTable::require() {
  if (exists()) return;
  try {
    // If it has just been made, PostgreSQL would print a notice on the application's standard error.
    database_.ask(
        boost::replace_first_copy(definition_as(name_.empty() ? bare_name_ : name_), " IF NOT EXISTS", ""));
    name();
  } catch (const xa::Failure& failure) {
    if (exists()) return;
    throw xa::Failure(failure.code(), "cannot create the table " + bare_name_ + ": " + failure.what() +
                                          "; have an administrator run what flextx init --print prints");
  }
}

std::string OwnTable::key(std::string_view text) {
  const auto is_harmless = [](char c) { return c >= '-' && c <= 'z' && c != '\\'; };
  if (!std::ranges::all_of(text, is_harmless))
    throw xa::Failure(xa::Code::rm_error, "one of flextx's tables has a key that flextx did not make");
  return std::string("'").append(text).append("'");
}

std::string OwnTable::bytes(std::string_view content) const {
  std::string literal = family_ == Family::postgres ? R"(E'\\x)" : "X'";
  const std::size_t start = literal.size();
  literal.append(2 * content.size(), '0').append("'");
  boost::algorithm::hex(content.begin(), content.end(), literal.data() + start);
  return literal;
}

std::string OwnTable::as_hex(const std::string& column) const {
  return family_ == Family::postgres ? "pg_catalog.encode(" + column + ", 'hex')" : "HEX(" + column + ")";
}

std::string OwnTable::from_hex(const std::string& hex) { return boost::algorithm::unhex(hex); }

// No key has a character above z.
std::string OwnTable::has_prefix(const std::string& prefix) {
  std::string limit = key(prefix);
  limit.insert(limit.size() - 1, "~");
  return "id >= " + key(prefix) + " AND id < " + limit;
}

std::string OwnTable::deletion(std::span<const std::string> keys) {
  // InnoDB would rather scan a small table, and wait for each row that another transaction is adding.
  std::string sql = family_ == Family::mysql ? "DELETE t FROM " + name() + " t FORCE INDEX (PRIMARY)"
                                             : "DELETE FROM " + name();
  const char* separator = " WHERE id IN (";
  for (const std::string& one : keys) sql.append(std::exchange(separator, ", ")).append(key(one));
  return sql + ")";
}

}  // namespace flextx::rm
