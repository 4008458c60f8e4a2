#include "rm_adapters/sqlite/replay.hpp"

#include "rm_adapters/sqlite/marker.hpp"
#include "rm_adapters/sqlite/table.hpp"

namespace flextx::rm::sqlite {
namespace {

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

}  // namespace

void replay(const Database& database, const Redo& redo) {
  const bool has_sequences = database.has_table("sqlite_sequence");
  const auto sequences =
      has_sequences ? database.rows("SELECT name, seq FROM main.sqlite_sequence") : std::vector<Row>();
  try {
    for (const TableChanges& changes : redo.tables) apply(database, changes);
  } catch (const Unreplayable& error) {
    conflict(error.what());
  } catch (const SqlError& error) {
    if (error.primary_code() != SQLITE_CONSTRAINT) throw;
    conflict(error.what());
  }
  if (has_sequences) restore_sequences(database, sequences, redo.sequences);
  Marker::read(database).after(redo.serial, redo.xid).write(database);
}

}  // namespace flextx::rm::sqlite
