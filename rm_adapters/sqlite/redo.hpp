// The redo record: all that it takes to commit a prepared branch after its transaction has been lost.
// docs/log-format.md describes the bytes.
#pragma once

#include <cstdint>
#include <flextx/value.hpp>
#include <optional>
#include <string>
#include <vector>
#include "rm_adapters/sqlite/database.hpp"
#include "xa/xid.hpp"

namespace flextx::rm::sqlite {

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

}  // namespace flextx::rm::sqlite
