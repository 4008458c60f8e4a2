// Coordinator Logical Log. A branch commits a marker with its work, so a replay that can add the marker knows
// that the branch has not committed and never will. A marker is erased only when its decision has left the
// log for good.
#pragma once

#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "tm/protocol/identity.hpp"
#include "tm/runtime/link.hpp"

namespace flextx::tm {

struct Coordinator;

// Thread-safe.
class Replayer {
 public:
  explicit Replayer(Coordinator& coordinator) : coordinator_(coordinator) {}

  std::string marker(const TransactionId& id, const std::string& resource) const;

  // Makes sure that a decided branch has committed once. If its statements now go differently, they are
  // rolled back for good, and this says how. Throws std::runtime_error if another try may help.
  std::string replay(Link& link, const TransactionId& id, std::string_view script);

  // This run's decision has been dropped.
  void note_spent(const TransactionId& id, const std::string& resource);
  // Flushes the log, and erases the markers of those. Never throws.
  void erase_spent();
  // Erases the markers of the runs that are retired. Throws std::runtime_error.
  void erase_retired(Link& link);

 private:
  Coordinator& coordinator_;
  std::mutex mutex_;
  std::map<std::string, std::vector<std::string>> spent_;  // by resource
};

}  // namespace flextx::tm
