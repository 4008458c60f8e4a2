// Finds the deadlocks that no one database can see. Pure.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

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
  // A victim's retry counts as old as its first attempt, whose sequence number is given here.
  std::map<TransactionId, std::uint64_t> seniority;

  std::uint64_t birth_of(const TransactionId& id) const {
    const auto senior = seniority.find(id);
    return senior != seniority.end() ? senior->second : id.sequence;
  }
};

struct Deadlock {
  TransactionId victim;
  std::string cycle;                // in words
  std::string awaited;              // the resource in which the victim waits
  std::set<TransactionId> members;  // of a cycle, with the victim
  std::set<Session> queue;          // the others that cannot go on while the victim stays
  std::set<Session> successors;     // those of them that are in line for the victim's own locks
};

// The servers are asked one after another, so their answers may never have held together. What two looks in a
// row have in common did.
WaitsSnapshot confirmed(const WaitsSnapshot& earlier, const WaitsSnapshot& later);

// A cycle counts if it enters a transaction by one session and leaves it by another. The youngest such
// transaction is the victim.
std::vector<Deadlock> find_deadlocks(const WaitsSnapshot& snapshot);

}  // namespace flextx::tm::deadlock
