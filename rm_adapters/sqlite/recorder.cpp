#include "rm_adapters/sqlite/recorder.hpp"

#include <cmath>

namespace flextx::rm::sqlite {
namespace {

// Each key must have one spelling, and must be exact. Some releases of SQLite give the hook an integer of a
// key as a double, when they take the column for another one that is REAL.
Value exact_key(Value value, const Table::KeyColumn& column) {
  const double* const real = std::get_if<double>(&value.variant());
  if (real == nullptr || *real != std::trunc(*real) || std::abs(*real) > 0x1p63) return value;
  if (std::abs(*real) >= 0x1p53 && !column.real)
    throw Unreplayable("a WITHOUT ROWID table has a key beyond 2^53 that may have been rounded");
  return *real == 0x1p63 ? value : Value(static_cast<std::int64_t>(*real));
}

}  // namespace

void Recorder::reset() {
  // A change of schema that is rolled back takes its version number back with it.
  if (std::exchange(has_created_step_table_, false) || !obstacle_.empty()) schema_version_ = -1;
  schema_checked_ = false;
  touched_.clear();
  planned_.clear();
  obstacle_.clear();
}

void Recorder::give_up(const std::string& reason) {
  if (obstacle_.empty()) obstacle_ = reason;
}

void Recorder::on_write_planned(std::string_view schema, std::string_view table) {
  if (schema == "temp") return;
  if (schema != "main")
    return give_up("it writes to the attached database " + std::string(schema) +
                   "; make that a resource of its own");
  if (table == "sqlite_sequence" || table.starts_with("sqlite_stat") || table == marker_table) {
    return give_up("it writes to " + std::string(table));
  }
  // SQLite also names this one when it only connects a virtual table. The hook sees true writes to it.
  if (table != "sqlite_master") planned_.emplace(table);
}

void Recorder::check_schema_version() {
  if (std::exchange(schema_checked_, true)) return;
  const std::int64_t version = database_.first_row("PRAGMA main.schema_version").value().front().integer();
  if (std::exchange(schema_version_, version) == version) return;
  tables_.clear();
  known_storage_.clear();
  has_sequences_ = database_.has_table("sqlite_sequence");
}

Recorder::Touched& Recorder::touched(const char* name) {
  if (const auto found = touched_.find(name); found != touched_.end()) return found->second;
  check_schema_version();
  auto known = tables_.find(name);
  if (known == tables_.end()) {
    Table table(database_, name);
    table.require_self_contained(database_);
    known = tables_.emplace(name, std::move(table)).first;
  }
  const Table& table = known->second;
  return touched_.emplace(name, Touched{&table, table.select(database_)}).first->second;
}

Row Recorder::key(const Table& table, std::int64_t rowid,
                  int (*value_at)(sqlite3*, int, sqlite3_value**)) const {
  if (table.key_columns().empty()) return {rowid};
  Row values;
  for (const Table::KeyColumn& column : table.key_columns()) {
    sqlite3_value* value = nullptr;
    if (value_at(database_.handle(), column.position, &value) != SQLITE_OK)
      throw Unreplayable("a key of " + table.name() + " cannot be read");
    values.push_back(exact_key(stored_value(value), column));
  }
  return values;
}

void Recorder::on_change(const Change& change) noexcept {
  try {
    if (change.schema != "main") on_write_planned(change.schema, change.table);
    if (change.schema != "main" || !obstacle_.empty()) return;
    Touched& table = touched(change.table);
    if (change.operation != SQLITE_INSERT) {
      Row old_key = key(*table.table, change.old_rowid, sqlite3_preupdate_old);
      if (table.keys.insert(encode(old_key)).second) {
        // The hook's own old values are wrong for generated and added columns in some releases.
        const std::optional<Row> row = table.select.run(old_key);
        if (!row) throw Unreplayable("a row of " + table.table->name() + " cannot be found by its key");
        table.rows.push_back({std::move(old_key), digest(*row)});
      }
    }
    if (change.operation != SQLITE_DELETE) {
      Row new_key = key(*table.table, change.new_rowid, sqlite3_preupdate_new);
      if (table.keys.insert(encode(new_key)).second) table.rows.push_back({std::move(new_key)});
    }
  } catch (const std::exception& error) {
    give_up(error.what());
  }
}

TableChanges Recorder::net_changes(Touched& touched) const {
  TableChanges changes{touched.table->name(), touched.table->definition(), std::move(touched.rows)};
  // Under a collation such as NOCASE, two spellings of a key lead to one row.
  const bool may_alias = !touched.table->key_columns().empty();
  std::unordered_set<std::string> kept;
  for (RowChange& change : changes.rows) {
    change.after = touched.select.run(change.key);
    if (change.after && may_alias && !kept.insert(digest(*change.after)).second) change.after.reset();
  }
  std::erase_if(changes.rows, [](const RowChange& change) { return change.before == digest(change.after); });
  return changes;
}

void Recorder::fill(Redo& redo) {
  if (!obstacle_.empty()) throw Unreplayable(obstacle_);
  check_schema_version();
  for (const std::string& name : planned_) {
    if (!known_storage_.contains(name)) require_known_storage(database_, name);
    known_storage_.insert(name);
  }
  for (auto& [name, table] : touched_) {
    if (TableChanges changes = net_changes(table); !changes.rows.empty())
      redo.tables.push_back(std::move(changes));
  }
  redo.creates_step_table = has_created_step_table_;
  if (has_sequences_) redo.sequences = database_.rows("SELECT name, seq FROM main.sqlite_sequence");
}

}  // namespace flextx::rm::sqlite
