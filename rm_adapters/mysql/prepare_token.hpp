// The stored form is in docs/log-format.md.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// Where a prepare is in its server's binary log: its GTID is one of a range. The range is empty if the server
// logged nothing, as MariaDB does for a branch that changed no row.
struct Position {
  std::string source;         // MySQL's server_uuid, or MariaDB's domain-server_id
  std::uint32_t history = 0;  // see Succession; zero on MySQL
  std::uint64_t after = 0;    // the last number before the range
  std::uint64_t last = 0;

  bool operator==(const Position&) const = default;
};

struct PrepareToken {
  ConnectionId owner;
  std::optional<Position> position;

  std::string encode() const;
  static PrepareToken decode(std::string_view bytes);
};

}  // namespace flextx::rm::mysql
