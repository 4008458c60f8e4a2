#pragma once

#include <optional>
#include <string>

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// Learns from the server whether a lock wait has timed out, for a handle that the application uses without
// the client hook. MySQL's performance schema counts a session's errors by their numbers. Any other server
// counts only the statements that it has undone, and then each of those has to be taken for a timeout.
class LockTimeouts {
 public:
  explicit LockTimeouts(Connection& connection) : connection_(connection) {}

  void forget_connection() { is_exact_.reset(); }
  // Only what happens between start() and stop() counts.
  void start();
  void stop() { since_.reset(); }
  bool is_started() const { return since_.has_value(); }
  // Throws XA_RB* if one may have.
  void check();

  xa::Finding diagnose();

 private:
  bool is_exact();
  std::string count();

  Connection& connection_;
  std::optional<bool> is_exact_;
  std::optional<base::Instant> since_;
  std::string count_;
};

}  // namespace flextx::rm::mysql
