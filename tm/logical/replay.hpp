// Coordinator Logical Log. A branch commits a marker with its work, so a replay that can add the marker knows
// that the branch has not committed and never will. A marker is erased only when its decision has left the
// log for good.
#pragma once

#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "tm/log/decision_log.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm {

// Thread-safe.
class Replayer {
 public:
  struct Surroundings {
    Resources& resources;
    DecisionLog& log;
    base::Clock& clock;
    base::Diagnostics report;
    std::string marker_prefix;
    std::function<TransactionId()> new_id;
  };

  explicit Replayer(Surroundings surroundings) : with_(std::move(surroundings)) {}

  std::string marker(const TransactionId& id, const std::string& resource) const;

  // Makes sure that a decided branch has committed once. If its statements now go differently, they are
  // rolled back for good, and this says how. Throws std::runtime_error if another try may help.
  std::string replay(RmConnection& connection, const TransactionId& id, std::string_view script);

  // A lost branch leaves no trace in its database, and a directory is seen only by those who are given it. So
  // such an incarnation has a marker of its own there, from before its first branch, by which a manager with
  // another log knows to wait. For a connection that is not in a branch. Throws xa::Failure.
  void add_incarnation_marker(RmConnection& connection);
  // When this incarnation's last transaction has ended. Those over an unfinished branch stay until it is
  // retired.
  void release_incarnation_markers();

  // This incarnation's decision has been dropped.
  void note_spent(const TransactionId& id, const std::string& resource);
  // Flushes the log, and erases the markers of those. Never throws.
  void erase_spent();
  // Erases the markers of the incarnations that are retired. Throws std::runtime_error.
  void erase_retired(RmConnection& connection);

 private:
  std::shared_ptr<void> turn_to_add(const std::string& resource);

  const Surroundings with_;
  std::mutex mutex_;
  std::condition_variable turn_ended_;
  std::set<std::string> adding_;
  std::map<std::string, std::vector<std::string>> spent_;  // by resource
};

}  // namespace flextx::tm
