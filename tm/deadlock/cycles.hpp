// Finds the deadlocks that no one database can see. Pure.
#pragma once

#include <map>
#include <set>
#include <string>

#include "tm/protocol/identity.hpp"

namespace flextx::tm::deadlock {

// A connection, as its server numbers it.
struct Session {
  std::string resource;
  std::uint64_t number = 0;

  auto operator<=>(const Session&) const = default;
};

struct Wait {
  Session waiter;
  std::uint64_t holder = 0;  // on the same resource
  std::string identity;      // which differs if it waits again later

  auto operator<=>(const Wait&) const = default;
};

// What could be seen at about one moment.
struct WaitsSnapshot {
  std::set<Wait> waits;
  std::set<std::pair<Session, TransactionId>> owners;
};

// The servers are asked one after another, so their answers may never have held together. What two looks in a
// row have in common did.
WaitsSnapshot confirmed(const WaitsSnapshot& earlier, const WaitsSnapshot& later);

// A cycle counts if it enters a transaction by one session and leaves it by another. The youngest such
// transaction is the victim. Each comes with its cycle in words.
std::map<TransactionId, std::string> choose_victims(const WaitsSnapshot& snapshot);

}  // namespace flextx::tm::deadlock
