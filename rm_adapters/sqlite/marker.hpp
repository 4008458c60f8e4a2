// The one row of flextx_marker. A prepared branch writes it in its own transaction, so it tells after a crash
// whether that transaction committed.
#pragma once

#include <cstdint>
#include <string>

#include "rm_adapters/sqlite/database.hpp"
#include "xa/xid.hpp"

namespace flextx::rm::sqlite {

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

}  // namespace flextx::rm::sqlite
