// The redo record: all that it takes to commit a prepared branch after its transaction has been lost.
// docs/log-format.md describes the bytes.
#pragma once

#include <atomic>
#include <cstdint>
#include <flextx/value.hpp>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "base/file_system.hpp"
#include "rm_adapters/sqlite/database.hpp"
#include "xa/xid.hpp"

namespace flextx::rm::sqlite {

inline constexpr const char* step_table = "flextx_steps";

// The one row of flextx_marker. A prepared branch writes it in its own transaction, so it tells after a crash
// whether that transaction committed.
inline constexpr const char* marker_table = "flextx_marker";
inline constexpr const char* marker_ddl =
    "CREATE TABLE IF NOT EXISTS main.flextx_marker "
    "(version INTEGER PRIMARY KEY, serial INTEGER NOT NULL, xid BLOB NOT NULL, origin INTEGER NOT NULL)";

struct Marker {
  std::int64_t serial = 0;  // grows with each prepared branch that commits
  Blob xid;                 // of the last of them

  std::uint32_t origin = 0;  // a checksum of the first one's XID, which tells this file from others

  static Marker read(const Database& database);
  // As a branch leaves it.
  Marker after(std::int64_t next_serial, const xa::Xid& branch) const;
  void write(const Database& database) const;

  bool names(const xa::Xid& branch) const;
};

// The net change to one row, whatever statements, triggers and savepoints led to it.
struct RowChange {
  Row key;
  std::optional<std::string> before;  // the digest of the row; empty if there was none
  std::optional<Row> after;

  bool operator==(const RowChange&) const = default;
};

struct TableChanges {
  std::string name;
  std::string definition;  // its CREATE TABLE statement, which a replay must find unchanged
  std::vector<RowChange> rows;

  bool operator==(const TableChanges&) const = default;
};

struct Redo {
  xa::Xid xid;
  std::int64_t serial = 0;  // for the marker
  std::vector<TableChanges> tables;
  std::vector<Row> sequences;  // the rows of sqlite_sequence
  bool creates_step_table = false;

  bool operator==(const Redo&) const = default;
};

std::string encode(const Row& row);
std::string encode(const xa::Xid& xid);
std::string digest(const Row& row);
inline std::optional<std::string> digest(const std::optional<Row>& row) {
  return row ? std::optional(digest(*row)) : std::nullopt;
}

constexpr std::size_t redo_header_size = 20;

// Throws XA_RBOTHER if the record would exceed 1 GiB.
std::string encode(const Redo& redo);
// The size of the record that starts with this header; empty if none does.
std::optional<std::size_t> redo_size(std::string_view header);
// Empty if the record is torn. Throws base::Malformed if it is whole and cannot be read.
std::optional<Redo> decode_redo(std::string_view bytes);

// The file <database>-flextx. It holds the record of the one branch that can be prepared at a time.
//
// Its lock guards the database: a branch holds it from its first statement to its end. So a record
// whose lock is free belongs to a branch in doubt, and no other may begin until that one is resolved.
class RedoFile {
 public:
  enum class Entry { entered, busy, in_doubt };

  // Unlocks at the end of a scope.
  class Passage {
   public:
    explicit Passage(RedoFile& file) : file_(file) {}
    ~Passage() { file_.leave(); }
    Passage(const Passage&) = delete;
    Passage& operator=(const Passage&) = delete;

   private:
    RedoFile& file_;
  };

  RedoFile(base::FileSystem& files, const base::Path& database);

  // Takes the lock once there is no record. Gives up at the deadline, or when `cancelled` is set.
  Entry enter(base::Instant deadline, const std::atomic<bool>& cancelled);
  // Takes the lock whatever the file holds, in order to resolve it.
  bool take_over(base::Instant deadline);
  void leave();
  bool is_held() const { return held_; }

  // Needs no lock.
  std::optional<Redo> read();
  // Like enter(), for a reader. It waits only while there is a record, and does not keep the lock.
  Entry pass(base::Instant deadline, const std::atomic<bool>& cancelled);
  // Waits only while the record has an owner, who may be about to clear it.
  bool wait_until_empty(base::Instant deadline);

  void write(const Redo& redo);
  // If a crash undoes this, the marker shows that the record has been applied.
  void clear();
  void clear_durably();
  // Keeps a copy of the record under another name, and clears it.
  void set_aside(const Redo& redo);

 private:
  void open();
  void follow_name();
  bool try_lock();

  base::FileSystem& files_;
  const base::Path database_;
  const base::Path path_;
  std::unique_ptr<base::File> file_;
  bool held_ = false;
};

}  // namespace flextx::rm::sqlite
