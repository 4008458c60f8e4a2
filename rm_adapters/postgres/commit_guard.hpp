#pragma once

#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// Makes a COMMIT fail that a library sends in the middle of a branch, which PostgreSQL would obey.
//
// The branch has a cursor WITH HOLD, which a commit has to run, and whose query fails. That rolls the branch
// back. The library's later statements must not commit either, so the session is read-only by default until
// the guard is lifted. Where a session's setting cannot be trusted, the connection is cut instead.
class CommitGuard {
 public:
  explicit CommitGuard(Connection& connection) : connection_(connection) {}

  // For each branch, before the methods below.
  void choose(bool guards);
  Monitor::Fallback fallback() const { return fallback_; }
  bool is_up() const { return fallback_ != Monitor::Fallback::none; }
  // Then BEGIN has to say READ WRITE.
  bool has_read_only_session() const { return fallback_ == Monitor::Fallback::read_only; }

  // Each gives statements to be joined to a command, or nothing.
  const char* before_begin() const;
  std::string after_begin() const;
  // Within the branch, just before its prepare or commit. If that fails, after_rollback() is due.
  std::string before_commit() const;
  const char* after_rollback() const;
  void note_lifted() { fallback_ = Monitor::Fallback::none; }

 private:
  Connection& connection_;
  Monitor::Fallback fallback_ = Monitor::Fallback::none;
};

}  // namespace flextx::rm::postgres
