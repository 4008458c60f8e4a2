#pragma once

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm::admin {

// What a backup keeps of a log of either kind. It has no decision, as a backup has no prepared branch.
//
// Nor has it the log's identity. The original may live on, perhaps on the same server, and the recovery of a
// log with the same identity would roll the original's branches back.
struct LogImage {
  // Adds the notes and the heuristic outcomes, which need not be of the same moment as the rest.
  static LogImage take(Coordinator& coordinator, StoredPlans plans, PlanStore::Claims claims);
  // Throws base::Malformed.
  static LogImage decode(std::string_view bytes);

  std::string encode() const;
  // Into a new log. Any other resource than those that have been restored may be the original's.
  void put_into(Coordinator& coordinator, std::span<const std::string> restored) const;

  std::string marker_prefix;
  StoredPlans plans;
  PlanStore::Claims claims;
  std::map<std::pair<std::string, std::string>, std::string> notes;  // by kind and name
  std::vector<Heuristic> heuristics;
};

}  // namespace flextx::tm::admin
