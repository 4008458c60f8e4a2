#pragma once

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm::admin {

// What a backup keeps of a log of either kind. It has no decision, as a backup has no prepared branch.
//
// Nor has it the log's identity. The original may live on, perhaps on the same server, and the recovery of a
// log with the same identity would roll the original's branches back.
struct LogImage {
  // While a barrier is up. It calls `renew` all the time.
  static LogImage take(Coordinator& coordinator, StoredPlans plans, const std::function<void()>& renew);
  // Throws base::Malformed.
  static LogImage decode(std::string_view bytes);

  std::string encode() const;
  // Into a new log, whose resources have been restored.
  void put_into(Coordinator& coordinator) const;

  std::string marker_prefix;
  StoredPlans plans;
  PlanStore::Claims claims;
  std::map<std::pair<std::string, std::string>, std::string> notes;  // by kind and name
  std::vector<Heuristic> heuristics;
};

}  // namespace flextx::tm::admin
