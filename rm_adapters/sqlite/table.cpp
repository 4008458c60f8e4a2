#include "rm_adapters/sqlite/table.hpp"

#include <algorithm>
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
};

std::vector<Column> read_columns(const Database& database, const std::string& table) {
  constexpr std::int64_t generated_virtual = 2;
  std::vector<Column> columns;
  for (const Row& row :
       database.rows("SELECT name, cid, pk, hidden FROM pragma_table_xinfo(?, 'main')", {table})) {
    const std::int64_t hidden = row[3].integer();
    columns.push_back({row[0].text(), static_cast<int>(row[1].integer()), row[2].integer() > 0, hidden != 0,
                       hidden != generated_virtual});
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

// The primary key may compare by another collation than its columns do.
std::string key_collation(const Database& database, const std::string& table, const Column& column) {
  const auto row = database.first_row(
      "SELECT x.coll FROM pragma_index_list(?1, 'main') AS i, pragma_index_xinfo(i.name, 'main') AS x "
      "WHERE i.origin = 'pk' AND x.key AND x.cid = ?2",
      {table, column.position});
  return row ? " COLLATE " + quote(row->front().text()) : "";
}

}  // namespace

Table::Table(const Database& database, std::string name) : name_(std::move(name)) {
  const auto row = database.first_row(
      "SELECT s.sql, l.wr FROM main.sqlite_schema AS s, pragma_table_list(?1) AS l "
      "WHERE s.type = 'table' AND s.name = ?1 AND l.schema = 'main'",
      {name_});
  if (!row) throw Unreplayable("there is no table " + name_);
  definition_ = row->at(0).text();
  const bool without_rowid = row->at(1).integer() != 0;

  const std::vector<Column> columns = read_columns(database, name_);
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
    key_positions_.push_back(column.position);
    key.push_back(quote(column.name) + " = ?" + key_collation(database, name_, column));
  }
  key_condition_ = boost::join(key, " AND ");
}

std::string Table::select_sql() const {
  return "SELECT " + boost::join(columns_, ", ") + " FROM main." + quote(name_) + " WHERE " + key_condition_;
}

std::string Table::delete_sql() const {
  return "DELETE FROM main." + quote(name_) + " WHERE " + key_condition_;
}

std::string Table::insert_sql() const {
  const std::vector<std::string> marks(columns_.size(), "?");
  return "INSERT OR ABORT INTO main." + quote(name_) + " (" + boost::join(columns_, ", ") + ") VALUES (" +
         boost::join(marks, ", ") + ")";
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
    const Statement insert(plain.handle(), insert_sql());
  } catch (const SqlError& error) {
    throw Unreplayable(name_ + " depends on something that only this program has (" + error.what() + ")");
  }
}

void require_known_storage(const Database& database, const std::string& name) {
  const auto row = database.first_row(
      "SELECT sql FROM main.sqlite_schema WHERE name = ? AND type = 'table' AND rootpage = 0", {name});
  if (!row) return;
  // These keep everything in ordinary tables, whose changes are recorded like any others.
  std::string sql = boost::to_lower_copy(row->front().text());
  sql.resize(std::min(sql.find('('), sql.size()));
  sql.resize(sql.find_last_not_of(" \t\r\n") + 1);
  const std::string module = sql.substr(sql.find_last_of(" \t\r\n") + 1);
  if (module != "fts5" && module != "rtree")
    throw Unreplayable(name + " is a virtual table of the module " + module);
}

}  // namespace flextx::rm::sqlite
