#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::xa {

// The rows of flextx_steps. A plan's step, or a branch that the log can replay, commits one together with its
// work, so the row tells whether it has. Belongs to one connection. Methods throw Failure.
class Markers {
 public:
  virtual ~Markers() = default;

  // Outside a branch. require_table() creates the table if it is missing.
  virtual void require_table() = 0;
  virtual std::vector<std::string> list(const std::string& prefix) = 0;
  virtual void erase(std::span<const std::string> keys) = 0;

  // In a branch, before its work: add() will be called for this key, probably with these results. The row may
  // then go with the first statement.
  virtual void expect(const std::string& /*key*/, std::string_view /*results*/) {}
  // In a branch. False if the key has been committed. Waits for another branch that has added it.
  virtual bool add(const std::string& key, std::string_view results) = 0;
  // In a branch, for a key that has been committed. A database may show a commit before it is on disk, so
  // this writes to the row: once its own branch has committed, the earlier one has too.
  virtual std::string confirm(const std::string& key) = 0;

  // After xa_end. Sends a new key, and the checks that a commit would make. What is returned waits for the
  // answer, and throws if the database might yet refuse to commit.
  virtual std::function<void()> logical_prepare(const std::string& key) = 0;
};

// The rows of flextx_keys, one for each idempotency key. Belongs to one connection. Methods throw Failure,
// with a code for which is_conflict() holds if another transaction was in the way.
class KeyTable {
 public:
  struct Row {
    std::string writer;    // the transaction that wrote it last
    bool is_committed;     // or else the row only keeps earlier attempts from committing
    std::int64_t expires;  // in seconds since 1970
  };

  virtual ~KeyTable() = default;

  virtual std::string definition() const = 0;

  // Outside a branch. require_table() creates the table if it is missing.
  virtual void require_table() = 0;
  virtual std::optional<Row> find(const std::string& id) = 0;
  // Those of them that have a row.
  virtual std::vector<std::string> find_present(std::span<const std::string> ids) {
    std::vector<std::string> present(ids.begin(), ids.end());
    std::erase_if(present, [this](const std::string& id) { return !find(id); });
    return present;
  }
  virtual bool has_unexpired(const std::string& id_prefix, std::int64_t now) = 0;
  // Of some of the rows. False if none is left to erase.
  virtual bool erase_expired(std::int64_t now) = 0;

  // In a branch. Writes the row if `last_writer` wrote it last or, with an empty one, if there is none. Waits
  // for another branch that has written it.
  virtual bool replace(const std::string& id, const std::string& last_writer, const Row& row) = 0;
  // In a branch. The same for several that have no row. False if any of them has one.
  virtual bool add(std::span<const std::string> ids, const Row& row) {
    return std::ranges::all_of(ids, [&](const std::string& id) { return replace(id, "", row); });
  }
  // In a branch. Writes to a committed row, so that it is durable once this branch is. False if there is
  // none.
  virtual bool confirm(const std::string& id) = 0;
};

// The tables of a log that lives in a database: flextx_log, which maps keys to bytes, and flextx_runs.
// Belongs to one connection. Keys are flextx's own, never a user's text. Methods throw Failure.
//
// An incarnation shows that it lives by holding a lock on a connection. One that is found without it can be
// fenced, and from then on nothing that is added in its name can commit.
class LogTables {
 public:
  struct Record {
    std::string key;
    std::string body;
  };

  struct Incarnation {
    std::string key;
    bool is_fenced;
    bool is_held;  // says nothing of the incarnation that this connection holds
  };

  struct Census {
    std::vector<Incarnation> incarnations;
    std::vector<Record> records;
  };

  static constexpr std::size_t no_limit = 0;

  virtual ~LogTables() = default;

  virtual std::vector<std::string> schema() const = 0;
  // Whether hold() still has effect, as far as can be told without a round trip.
  virtual bool holds_incarnation() = 0;
  // In the order of their keys.
  virtual std::vector<Record> list(const std::string& prefix, std::size_t limit) = 0;

  // ----- Outside a branch

  virtual bool exist() = 0;
  // False if no process has enrolled here, which a database may be able to tell without being read.
  virtual bool may_have_had_incarnations() { return exist(); }
  // Creates what is missing.
  virtual void require() = 0;
  virtual std::vector<Incarnation> incarnations(const std::string& prefix) = 0;
  // Whether or not it has a row.
  virtual bool is_held(const std::string& incarnation) = 0;
  // Throws if the server takes no writes. After a switchover, its rows may be out of date.
  virtual void require_primary() {}
  // Three calls in one. Every process repeats it all the time, so a server should get a single statement.
  virtual Census census(const std::string& incarnation_prefix, const std::string& record_prefix) {
    require_primary();
    std::vector<Record> records = list(record_prefix, no_limit);
    return {incarnations(incarnation_prefix), std::move(records)};
  }

  // ----- In a branch

  // Writes to the row, if there is one. A database may show a commit before it is on disk, but once this
  // branch has committed, the one that made the row has too.
  virtual std::optional<std::string> lock(const std::string& key) = 0;
  // Each waits for a branch that has added the key, and fails if that has committed.
  virtual void add(const Record& record) = 0;
  // Fails as well if the incarnation has been fenced. Otherwise it cannot be until this branch has ended.
  virtual void add_as(const std::string& incarnation, std::span<const Record> records) = 0;
  // The same, but it may go with the one-phase commit that must come next, and fail there.
  virtual void add_at_commit(const std::string& incarnation, std::span<const Record> records) {
    add_as(incarnation, records);
  }
  // Like add_at_commit() without a row. False, with nothing done, if it could not go with the commit.
  virtual bool commit_as(const std::string& /*incarnation*/) { return false; }
  virtual void update(const Record& record) = 0;
  // False if none of them was there.
  virtual bool erase(std::span<const std::string> keys) = 0;
  virtual void erase_all(const std::string& prefix) = 0;

  virtual void enrol(const std::string& incarnation) = 0;
  // Takes the incarnation's lock, until the connection ends or falls silent. False if it has been fenced.
  virtual bool hold(const std::string& incarnation) = 0;
  // False, and to be rolled back, if another connection holds the incarnation.
  virtual bool fence(const std::string& incarnation) = 0;
  virtual void retire(const std::string& incarnation) = 0;
};

}  // namespace flextx::xa
