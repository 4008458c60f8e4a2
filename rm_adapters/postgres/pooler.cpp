#include "rm_adapters/postgres/pooler.hpp"

#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm::postgres {
namespace {

// Other clients can hide the signs in one round, by taking the session and giving it back just in time.
constexpr int rounds = 4;
// A pool that is full keeps a further client waiting.
constexpr base::Duration patience_for_session = std::chrono::seconds(2);

}  // namespace

// A second client takes a session while this one is idle. A pooler that lends the session that was freed last
// gives it ours, and one that lends them in turn gives us another.
bool is_pooled_by_transaction(Connection& connection) {
  if (!connection.is_pooled()) return false;
  const std::string which = "SELECT pg_catalog.pg_backend_pid()";
  const std::string first = connection.query(which).value();
  xa::Limits limits;
  limits.server_wait = std::min(connection.limits().server_wait, patience_for_session);
  Connection other(connection.url(), limits);
  succeeds([&] { other.open(); });
  for (int round = 0; round < rounds; ++round) {
    std::string taken;
    succeeds([&] { taken = other.query("BEGIN; " + which).value(); });
    const bool has_moved = taken == first || connection.query(which).value() != first;
    succeeds([&] { other.query("ROLLBACK"); });
    if (has_moved) return true;
  }
  return false;
}

}  // namespace flextx::rm::postgres
