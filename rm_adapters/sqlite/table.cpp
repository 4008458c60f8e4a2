#include "rm_adapters/sqlite/table.hpp"

#include <algorithm>
#include <array>
#include <boost/algorithm/string/case_conv.hpp>
#include <boost/algorithm/string/join.hpp>
#include <boost/algorithm/string/predicate.hpp>

namespace flextx::rm::sqlite {
namespace {

struct Column {
  std::string name;
  int position;
  bool in_primary_key;
  bool generated;
  bool stored;
  bool real;
};

bool has_real_affinity(const std::string& type) {
  const auto has = [&](const char* part) { return boost::icontains(type, part); };
  return std::ranges::none_of(std::array{"INT", "CHAR", "CLOB", "TEXT", "BLOB"}, has) &&
         std::ranges::any_of(std::array{"REAL", "FLOA", "DOUB"}, has);
}

std::vector<Column> read_columns(const Database& database, const std::string& table) {
  constexpr std::int64_t generated_virtual = 2;
  std::vector<Column> columns;
  for (const Row& row :
       database.rows("SELECT name, cid, pk, hidden, type FROM pragma_table_xinfo(?, 'main')", {table})) {
    const std::int64_t hidden = row[3].integer();
    columns.push_back({row[0].text(), static_cast<int>(row[1].integer()), row[2].integer() > 0, hidden != 0,
                       hidden != generated_virtual, has_real_affinity(row[4].text())});
  }
  return columns;
}

std::string rowid_name(const std::vector<Column>& columns, const std::string& table) {
  for (const char* name : {"rowid", "_rowid_", "oid"}) {
    if (std::ranges::none_of(columns,
                             [&](const Column& column) { return boost::iequals(column.name, name); }))
      return name;
  }
  throw Unreplayable("the columns of " + table + " take all three names of the rowid");
}

std::string primary_index(const Database& database, const std::string& table) {
  const auto row =
      database.first_row("SELECT name FROM pragma_index_list(?, 'main') WHERE origin = 'pk'", {table});
  return row.value().front().text();
}

// The primary key may compare by another collation than its columns do.
std::string key_collation(const Database& database, const std::string& index, const Column& column) {
  const auto row = database.first_row("SELECT coll FROM pragma_index_xinfo(?, 'main') WHERE key AND cid = ?",
                                      {index, column.position});
  return row.value().front().text();
}

std::string_view byte_order_mark(const Database& database) {
  const std::string encoding = database.first_row("PRAGMA encoding").value().front().text();
  if (encoding == "UTF-8") return "";
  return encoding == "UTF-16le" ? "\xFF\xFE" : "\xFE\xFF";
}

// SQLite stores the statement as CREATE VIRTUAL TABLE name USING module(...), where both names may be quoted.
std::string module_of(std::string sql, const std::string& table) {
  sql.erase(0, std::string_view("CREATE VIRTUAL TABLE ").size());
  std::size_t arguments = sql.find('(');
  for (auto in_name = std::ranges::count(table, '('); in_name > 0; --in_name)
    arguments = sql.find('(', arguments + 1);
  constexpr const char* around_name = " \t\r\n\"'`[]";
  sql.resize(std::min(arguments, sql.size()));
  sql.resize(sql.find_last_not_of(around_name) + 1);
  return boost::to_lower_copy(sql.substr(sql.find_last_of(around_name) + 1));
}

}  // namespace

Value stored_value(sqlite3_value* value) {
  const int type = sqlite3_value_type(value);
  if (type == SQLITE_NULL) return nullptr;
  if (type == SQLITE_INTEGER) return sqlite3_value_int64(value);
  if (type == SQLITE_FLOAT) return sqlite3_value_double(value);
  // Asked for a blob, SQLite gives the bytes of a text as they are.
  const auto* const bytes = static_cast<const std::byte*>(sqlite3_value_blob(value));
  const auto size = static_cast<std::size_t>(sqlite3_value_bytes(value));
  if (type == SQLITE_BLOB) return Blob(bytes, bytes + size);
  return std::string_view(reinterpret_cast<const char*>(bytes), size);
}

void RowStatement::bind(int index, const Value& value) {
  const auto* const text = std::get_if<std::string>(&value.variant());
  if (text == nullptr || byte_order_mark_.empty()) return statement_.bind(index, value);
  // SQLite removes one mark, and the text may start with one of its own.
  const std::string marked = std::string(byte_order_mark_) + *text;
  if (sqlite3_bind_text64(statement_.handle(), index, marked.data(), marked.size(), SQLITE_TRANSIENT,
                          SQLITE_UTF16) != SQLITE_OK) {
    throw SqlError(sqlite3_db_handle(statement_.handle()));
  }
}

std::optional<Row> RowStatement::run(const Row& values) {
  int index = 0;
  for (const Value& value : values) bind(++index, value);
  std::optional<Row> row;
  if (statement_.step()) {
    row.emplace();
    for (int column = 0; column < sqlite3_column_count(statement_.handle()); ++column)
      row->push_back(stored_value(sqlite3_column_value(statement_.handle(), column)));
  }
  sqlite3_reset(statement_.handle());
  return row;
}

Table::Table(const Database& database, std::string name)
    : name_(std::move(name)), byte_order_mark_(byte_order_mark(database)) {
  const auto row = database.first_row(
      "SELECT s.sql, l.wr FROM main.sqlite_schema AS s, pragma_table_list(?1) AS l "
      "WHERE s.type = 'table' AND s.name = ?1 AND l.schema = 'main'",
      {name_});
  if (!row) throw Unreplayable("there is no table " + name_);
  definition_ = row->at(0).text();
  const bool without_rowid = row->at(1).integer() != 0;

  const std::vector<Column> columns = read_columns(database, name_);
  const std::string index = without_rowid ? primary_index(database, name_) : "";
  std::vector<std::string> key;
  if (!without_rowid) {
    columns_.push_back(rowid_name(columns, name_));
    key.push_back(columns_.front() + " = ?");
  }
  bool after_virtual = false;
  for (const Column& column : columns) {
    after_virtual |= !column.stored;
    if (!column.generated) columns_.push_back(quote(column.name));
    if (!without_rowid || !column.in_primary_key) continue;
    // Releases of SQLite disagree on how the pre-update hook numbers such a column.
    if (after_virtual)
      throw Unreplayable(name_ + " is WITHOUT ROWID and has a virtual column before its primary key");
    key_columns_.push_back({column.position, column.real});
    key.push_back(quote(column.name) + " = ? COLLATE " + quote(key_collation(database, index, column)));
  }
  // When the pre-update hook runs, the row has already left the other indexes.
  by_key_ = " FROM main." + quote(name_) + (without_rowid ? " INDEXED BY " + quote(index) : "") + " WHERE " +
            boost::join(key, " AND ");
}

RowStatement Table::select(const Database& database) const {
  return {database, "SELECT " + boost::join(columns_, ", ") + by_key_, byte_order_mark_};
}

RowStatement Table::remove(const Database& database) const {
  return {database, "DELETE" + by_key_, byte_order_mark_};
}

RowStatement Table::insert(const Database& database) const {
  const std::vector<std::string> marks(columns_.size(), "?");
  const std::string sql = "INSERT OR ABORT INTO main." + quote(name_) + " (" + boost::join(columns_, ", ") +
                          ") VALUES (" + boost::join(marks, ", ") + ")";
  return {database, sql, byte_order_mark_};
}

void Table::require_self_contained(const Database& database) const {
  const auto schema = database.rows(
      "SELECT sql FROM main.sqlite_schema WHERE tbl_name = ? AND type IN ('table', 'index') AND sql IS NOT "
      "NULL "
      "ORDER BY type DESC",
      {name_});
  try {
    const Database plain(":memory:", {});
    for (const Row& row : schema) plain.execute(row.front().text());
    insert(plain);
  } catch (const SqlError& error) {
    throw Unreplayable(name_ + " depends on something that only this program has (" + error.what() + ")");
  }
}

void require_known_storage(const Database& database, const std::string& name) {
  const auto row = database.first_row(
      "SELECT sql, type = 'table' AND rootpage = 0 FROM main.sqlite_schema "
      "WHERE name = ? AND type IN ('table', 'view')",
      {name});
  if (row && row->at(1).integer() == 0) return;
  // A module can be used as a table under its own name, without an entry in the schema.
  const std::string module = row ? module_of(row->front().text(), name) : name;
  // These keep everything in ordinary tables, whose changes are recorded like any others.
  if (module != "fts5" && module != "rtree" && module != "rtree_i32")
    throw Unreplayable(name + " is a virtual table of the module " + module);
}

}  // namespace flextx::rm::sqlite
