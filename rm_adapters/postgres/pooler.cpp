#include "rm_adapters/postgres/pooler.hpp"

#include <map>
#include <mutex>
#include <set>

#include "base/process.hpp"

namespace flextx::rm::postgres {
namespace {

// Other clients can hide the signs in one round, by taking the session and giving it back just in time.
constexpr int rounds = 4;
// A pool that is full keeps a further client waiting.
constexpr base::Duration patience_for_session = std::chrono::seconds(2);

// Each of these takes a second connection to learn, and a pooler is there to spare the server those.
struct KnownRoutes {
  std::mutex mutex;
  std::set<std::string> examined;                // the URLs of poolers
  std::map<std::string, std::string> databases;  // by direct URL
  std::map<std::string, base::Instant>
      compared_at;  // by a pooler's URL and a database that was reached past it
};

xa::Limits only_to_connect(const Connection& connection) {
  xa::Limits limits;
  limits.password = connection.limits().password;
  limits.server_wait = connection.limits().server_wait;
  return limits;
}

// A pooler may give the database another name, and log in as another role.
constexpr const char* database_in_words =
    "pg_catalog.format('the database %s on the server that started at %s', pg_catalog.current_database(), "
    "pg_catalog.to_char(pg_catalog.pg_postmaster_start_time() AT TIME ZONE 'UTC', 'YYYY-MM-DD "
    "HH24:MI:SS.US'))";

std::string database_behind(Connection& connection) {
  return connection.query(std::string("SELECT ") + database_in_words).value();
}

[[noreturn]] void refuse_route(const std::string& message) { throw xa::Failure(xa::Code::rm_error, message); }

void require_same(const std::string& pooled, const std::string& direct) {
  if (pooled != direct)
    refuse_route("its url leads to " + pooled + ", but its direct_url to " + direct +
                 "; point both at the same database");
}

}  // namespace

// A second client takes a session while this one is idle. A pooler that lends the session that was freed last
// gives it ours, and one that lends them in turn gives us another.
bool is_pooled_by_transaction(Connection& connection) {
  if (!connection.is_pooled()) return false;
  const std::string which = "SELECT pg_catalog.pg_backend_pid()";
  const std::string first = connection.query(which).value();
  xa::Limits limits = only_to_connect(connection);
  limits.server_wait = std::min(limits.server_wait, patience_for_session);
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

// An incarnation's lock would stay with a session that others use, so a live incarnation could be fenced and
// still decide.
void require_own_session_if_needed(Connection& connection) {
  const xa::Limits& limits = connection.limits();
  const std::string cannot_serve_log = "a pooler in transaction mode cannot serve a table log; ";
  if (limits.shares_sessions && limits.serves_log) refuse_route(cannot_serve_log + add_direct_url);
  const bool changes_session = !limits.on_connect.empty() || limits.reset != xa::Reset::never;
  const bool needs_one = limits.serves_log || changes_session || !limits.direct_url.empty();
  if (limits.shares_sessions || !needs_one || !is_pooled_by_transaction(connection)) return;
  if (!limits.direct_url.empty())
    refuse_route("its direct_url leads to a pooler in transaction mode; give the server's own address");
  if (limits.serves_log)
    refuse_route(cannot_serve_log + declare_pooler + ", and a direct_url that leads past the pooler");
  refuse_route(
      "its URL leads to a pooler in transaction mode, where on_connect or a pool's reset would change other "
      "clients' sessions; " +
      std::string(declare_pooler));
}

std::string require_same_database_directly(Connection& connection) {
  const std::string& url = connection.limits().direct_url;
  if (!connection.limits().shares_sessions || url.empty()) return "";
  const std::string pooled = database_behind(connection);
  std::string check = std::string("SELECT WHERE 1 / (") + database_in_words + " = " +
                      connection.literal(pooled) + ")::int = 1; ";
  auto& known = base::per_process<KnownRoutes>();
  if (const std::lock_guard lock(known.mutex); known.databases[url] == pooled) return check;
  Connection direct(url, only_to_connect(connection));
  try {
    direct.open();
  } catch (const xa::Failure& failure) {
    throw xa::Failure(failure.code(), std::string("its direct_url cannot be reached: ") + failure.what());
  }
  require_same(pooled, database_behind(direct));
  const std::lock_guard lock(known.mutex);
  known.databases[url] = pooled;
  return check;
}

void require_same_database_through_pooler(Connection& connection, Recheck recheck) {
  constexpr base::Duration second = std::chrono::seconds(1);
  const std::string& url = connection.limits().pooled_url;
  if (url.empty()) return;
  const std::string route = url + " " + connection.identity();
  auto& known = base::per_process<KnownRoutes>();
  if (const std::lock_guard lock(known.mutex);
      known.compared_at.contains(route) &&
      (recheck == Recheck::never || !base::has_passed(known.compared_at[route] + second)))
    return;
  xa::Limits limits = only_to_connect(connection);
  limits.server_wait = std::clamp(limits.server_wait / 4, base::Duration(1), second);
  std::string pooled;
  const bool has_answered = succeeds([&] {
    Connection other(url, limits);
    other.open();
    pooled = database_behind(other);
  });
  if (has_answered) require_same(pooled, database_behind(connection));
  const std::lock_guard lock(known.mutex);
  known.compared_at[route] = std::chrono::steady_clock::now();
}

std::string warning_of_undeclared_pooler(Connection& connection) {
  const xa::Limits& limits = connection.limits();
  if (!connection.is_pooled() || limits.shares_sessions || !limits.direct_url.empty()) return "";
  auto& known = base::per_process<KnownRoutes>();
  if (const std::lock_guard lock(known.mutex); !known.examined.insert(connection.url()).second) return "";
  if (!is_pooled_by_transaction(connection)) return "";
  return "its URL leads to a pooler in transaction mode, where a session's settings pass to other clients "
         "and "
         "a commit can be kept waiting for a session; " +
         std::string(declare_pooler);
}

const std::string& most_direct_url(const Connection& connection) {
  return connection.limits().direct_url.empty() ? connection.url() : connection.limits().direct_url;
}

}  // namespace flextx::rm::postgres
