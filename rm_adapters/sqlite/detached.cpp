#include "rm_adapters/sqlite/detached.hpp"

#include "rm_adapters/sqlite/database.hpp"
#include "rm_adapters/sqlite/table.hpp"

namespace flextx::rm::sqlite {
namespace {

using xa::Code;
using xa::Failure;

[[noreturn]] void conflict(const std::string& what) {
  throw xa::Failure(xa::Code::heuristic_rollback,
                    "another program changed the database while the branch was in doubt: " + what);
}

// All old rows go before any new one comes, since rows may have swapped their unique values.
void apply(const Database& database, const TableChanges& changes) {
  const Table table(database, changes.name);
  if (table.definition() != changes.definition) conflict("the table " + changes.name + " was altered");
  RowStatement select = table.select(database);
  RowStatement remove = table.remove(database);
  RowStatement insert = table.insert(database);
  for (const RowChange& change : changes.rows) {
    const std::optional<Row> found = select.run(change.key);
    if (digest(found) != change.before) conflict("a row of " + changes.name + " differs");
    if (found) remove.run(change.key);
  }
  for (const RowChange& change : changes.rows) {
    if (change.after) insert.run(*change.after);
  }
}

// The replay's own inserts move the counters, and not as the branch did. A counter never goes back.
void restore_sequences(const Database& database, const std::vector<Row>& found,
                       const std::vector<Row>& recorded) {
  database.execute("DELETE FROM main.sqlite_sequence");
  Statement add(database.handle(),
                "INSERT INTO main.sqlite_sequence SELECT ?1, ?2 WHERE NOT EXISTS (SELECT 1 FROM "
                "main.sqlite_sequence WHERE name = ?1)");
  Statement raise(database.handle(), "UPDATE main.sqlite_sequence SET seq = max(seq, ?2) WHERE name = ?1");
  for (const auto* rows : {&found, &recorded}) {
    for (const Row& row : *rows) {
      add.run(row);
      raise.run(row);
    }
  }
}

// Applies a redo record and its marker within the caller's transaction, on a connection that has triggers and
// foreign keys off: their effects are in the record. Throws XA_HEURRB if another program has changed what the
// branch changed; the caller must roll back then.
void replay(const Database& database, const Redo& redo) {
  const bool has_sequences = database.has_table("sqlite_sequence");
  const auto sequences =
      has_sequences ? database.rows("SELECT name, seq FROM main.sqlite_sequence") : std::vector<Row>();
  try {
    for (const TableChanges& changes : redo.tables) {
      if (redo.creates_step_table && changes.name == step_table && !database.has_table(step_table))
        database.execute(changes.definition);
      apply(database, changes);
    }
  } catch (const Unreplayable& error) {
    conflict(error.what());
  } catch (const SqlError& error) {
    if (error.primary_code() != SQLITE_CONSTRAINT) throw;
    conflict(error.what());
  }
  if (has_sequences) restore_sequences(database, sequences, redo.sequences);
  Marker::read(database).after(redo.serial, redo.xid).write(database);
}

// Those who wait for the lock take it for an instant each, to see whether the record is still there.
constexpr base::Duration time_to_take_over = std::chrono::milliseconds(200);

}  // namespace

std::vector<xa::Xid> DetachedBranch::scan() {
  const std::optional<Redo> record = redo_.read();
  return record ? std::vector{record->xid} : std::vector<xa::Xid>{};
}

Redo DetachedBranch::record_of(const xa::Xid& xid) {
  std::optional<Redo> record = redo_.read();
  if (!record || record->xid != xid)
    throw Failure(Code::unknown_xid, "the database has no such prepared branch");
  return *std::move(record);
}

template <class Work>
void DetachedBranch::under_lock(const xa::Xid& xid, Work work) {
  record_of(xid);
  const bool is_taken_over = redo_.take_over(base::deadline_in(time_to_take_over));
  const RedoFile::Passage passage(redo_);
  const Redo record = record_of(xid);
  if (!is_taken_over) throw Failure(Code::rm_failed, "another connection holds the branch");
  work(record);
}

void DetachedBranch::finish(const xa::Xid& xid, Ending ending) {
  try {
    under_lock(xid, [&](const Redo& record) { resolve(record, ending); });
  } catch (const SqlError& error) {
    throw Failure(Code::rm_failed, error.what());  // the record stays, so the branch is still prepared
  }
}

void DetachedBranch::resolve(const Redo& record, Ending ending) {
  const Database database(path_, lock_wait_);
  sqlite3_db_config(database.handle(), SQLITE_DBCONFIG_ENABLE_TRIGGER, 0, nullptr);
  database.execute("PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON; BEGIN IMMEDIATE");
  const Marker marker = Marker::read(database);
  const bool committed = marker.names(record.xid) && marker.serial >= record.serial;
  // The process may have died before it synced that commit. One more commit makes it durable.
  if (committed) marker.after(marker.serial + 1, record.xid).write(database);
  if (!committed && ending == Ending::commit) replay(database, record);
  database.execute("COMMIT");
  redo_.clear_durably();
  if (committed && ending == Ending::rollback)
    throw Failure(Code::unknown_xid, "the branch was finished before");
}

void DetachedBranch::forget(const xa::Xid& xid) {
  if (scan() == std::vector{xid}) under_lock(xid, [&](const Redo& record) { redo_.set_aside(record); });
}

xa::Fate DetachedBranch::fate(const xa::Xid& xid, const Marker& written) {
  if (scan() == std::vector{xid}) throw Failure(Code::retry, "the branch is still prepared");
  const Database database(path_, lock_wait_);
  const Marker marker = Marker::read(database);
  if (marker.names(xid)) return xa::Fate::committed;
  if (marker.serial > 0 && marker.origin == written.origin)
    return marker.serial > written.serial ? xa::Fate::gone : xa::Fate::rolled_back;
  // A file's first branch takes its origin with it when it is lost.
  if (written.serial == 1 && database.first_row("SELECT 1 FROM main.sqlite_schema"))
    return xa::Fate::rolled_back;
  // The right file may come back, such as when its volume is mounted, and must find the decision then.
  throw Failure(Code::rm_failed,
                path_ + " is not the file in which the branch was prepared; put that one back");
}

}  // namespace flextx::rm::sqlite
