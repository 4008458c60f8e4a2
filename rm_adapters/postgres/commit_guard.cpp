#include "rm_adapters/postgres/commit_guard.hpp"

namespace flextx::rm::postgres {

// Behind a pooler the setting would pass to other clients, and a server before version 14 does not report it.
void CommitGuard::choose(bool guards) {
  fallback_ = Monitor::Fallback::none;
  if (!guards) return;
  const char* const read_only = PQparameterStatus(connection_.handle(), "default_transaction_read_only");
  const bool can_set =
      !connection_.is_pooled() && read_only != nullptr && std::string_view(read_only) == "off";
  fallback_ = can_set ? Monitor::Fallback::read_only : Monitor::Fallback::sever;
}

// In a transaction of its own, or the end of the branch would undo it.
const char* CommitGuard::before_begin() const {
  return has_read_only_session() ? "BEGIN; SET default_transaction_read_only = on; COMMIT; " : "";
}

// random() keeps the planner from making the cast at once.
std::string CommitGuard::after_begin() const {
  if (!is_up()) return "";
  return std::string("; DECLARE flextx_guard CURSOR WITH HOLD FOR SELECT ('")
      .append(Monitor::commit_refusal)
      .append("' || pg_catalog.left(pg_catalog.random()::text, 0))::int");
}

std::string CommitGuard::before_commit() const {
  return is_up() ? std::string("CLOSE flextx_guard").append(after_rollback()).append("; ") : "";
}

const char* CommitGuard::after_rollback() const {
  return has_read_only_session() ? "; SET default_transaction_read_only = off" : "";
}

}  // namespace flextx::rm::postgres
