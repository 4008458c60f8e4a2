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
    "(version INTEGER PRIMARY KEY, serial INTEGER NOT NULL, xid BLOB NOT NULL)";

struct Marker {
  std::int64_t serial = 0;  // grows with each prepared branch that commits
  Blob xid;                 // of the last of them

  static Marker read(const Database& database);
  static void write(const Database& database, std::int64_t serial, const xa::Xid& xid);

  bool names(const xa::Xid& branch) const;
};

}  // namespace flextx::rm::sqlite
