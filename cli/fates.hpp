#pragma once

#include <map>
#include <string>

#include "tm/engine/admin/overview.hpp"

namespace flextx::cli {

// Asks the resources how the branches of a logged decision have ended, as recovery would.
class FateInquiry {
 public:
  explicit FateInquiry(tm::Coordinator& coordinator) : coordinator_(coordinator) {}

  // Fills in the branches that are no longer listed. Returns what kept it from that, each after a semicolon.
  std::string ask(Item& item);

 private:
  // Throws xa::Failure.
  xa::Fate fate_of(const tm::TransactionId& id, const tm::CommitRecord::Participant& participant);

  tm::Coordinator& coordinator_;
  std::map<std::string, xa::Failure> failed_;  // by resource, since each further try could cost a timeout
};

}  // namespace flextx::cli
