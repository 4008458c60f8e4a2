// What the clients did and saw, and the search for anomalies in it, after Jepsen's Elle.
//
// A transaction appends its own id to lists. So the final lists give the order of each list's versions, and
// the length of a read tells which version it saw.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace flextx::test {

using Id = std::int64_t;
using Key = int;
using Ids = std::vector<Id>;
using Lists = std::map<Key, Ids>;

enum class Fate : char { committed = 'C', rolled_back = 'R', unknown = '?' };

struct Attempt {
  Id id = 0;
  Lists reads{};
  std::vector<Key> appends{};
  Fate fate = Fate::committed;
  bool is_snapshot = false;
  std::int64_t began = 0;  // by a clock that all processes share
  std::int64_t ended = 0;
};

// One line.
std::string to_text(const Attempt& attempt);
Attempt parse_attempt(const std::string& line);
Ids parse_ids(const std::string& text);

struct History {
  std::map<Id, Attempt> attempts;
  Lists final_lists;  // once recovery is over; empty ones may be left out
};

struct Anomaly {
  std::string kind;
  std::string evidence;
  Ids attempts;
};

// The first of each kind. Snapshots and atomicity are always checked; `as_serializable` checks the rest too.
std::vector<Anomaly> find_anomalies(const History& history, bool as_serializable);

}  // namespace flextx::test
