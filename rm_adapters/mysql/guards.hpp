#pragma once

#include <optional>
#include <string>

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// Keeps MariaDB's bulk-insert mode from spoiling a branch.
//
// With unique_checks and foreign_key_checks both off, an INSERT into an empty table puts the transaction in
// that mode (MDEV-24818). A duplicate key, even an ignored one, then undoes all of its work, and the server
// still prepares and commits the rest. As unique_checks = 0 only lets the server skip work, the connection
// turns it back on after a SET. This class deals with what that cannot reach, such as a stored program: a
// branch that may have been in the mode does not commit.
class BulkInsertGuard {
 public:
  explicit BulkInsertGuard(Connection& connection) : connection_(connection) {}

  void after_connect();
  void before_branch();
  // Throws XA_RBOTHER. It takes no round trip if all replies were seen, and none was an error or told of a
  // change to the session.
  void check();

 private:
  bool applies() const;
  bool sees_changes() const;
  bool may_have_changed();
  bool server_has_bulk_inserted();

  Connection& connection_;
  std::optional<std::string> bulk_inserts_;  // of the whole server when last asked, if it counts them
};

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
