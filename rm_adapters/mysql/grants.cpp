#include "rm_adapters/mysql/grants.hpp"

#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/mysql/client_hook.hpp"

namespace flextx::rm::mysql {
namespace {

// Backticks mean the same in every sql_mode.
std::string in_backticks(const std::string& name) {
  return '`' + boost::replace_all_copy(name, "`", "``") + '`';
}

// The host is what follows the last @. Some clients take a backslash for an escape even in backticks.
std::string account_named(const std::string& user) {
  const std::size_t at = user.rfind('@');
  const std::string name = user.substr(0, at);
  const std::string host = at == std::string::npos ? "%" : user.substr(at + 1);
  if (name.empty() || host.empty() || user.find('\\') != std::string::npos)
    throw xa::Failure(xa::Code::invalid,
                      "that is no account's name; write NAME or NAME@HOST, without a backslash");
  return in_backticks(name) + "@" + in_backticks(host);
}

}  // namespace

// MariaDB skips a comment that begins with /*!80000, and MySQL one that begins with /*M!. No name stands in a
// comment, since it could end it.
std::vector<std::string> least_grants(const std::string& database, const std::string& user,
                                      xa::Duties duties) {
  const std::string to_user = " TO " + account_named(user);
  std::vector<std::string> grants;
  const auto grant = [&](const std::string& purpose, const std::string& rights) {
    grants.push_back("-- " + purpose + "\nGRANT " + rights + to_user);
  };
  const std::string on = " ON " + (database.empty() ? "" : in_backticks(database) + ".");
  const std::string all_four_on = "SELECT, INSERT, UPDATE, DELETE" + on;
  grant("For plans and the logical log.", all_four_on + "flextx_steps");
  grant("For serializable transactions and snapshots.", "SELECT, INSERT, UPDATE" + on + "flextx_votes");
  if (duties.holds_keys) grant("For idempotency keys.", all_four_on + "flextx_keys");
  if (duties.holds_log) {
    for (const char* const table : {"flextx_log", "flextx_runs"})
      grant("For the table log.", all_four_on + table);
  }
  grant("For finding deadlocks, showing locks and confirming commits.", "PROCESS ON *.*");
  grant("For telling a primary from a replica. A server without replicas does not need it.",
        "/*!80000 REPLICATION CLIENT */ /*M! REPLICA MONITOR */ ON *.*");
  const auto grant_on_mysql = [&](const std::string& purpose, const std::string& rights) {
    grant("On MySQL, for " + purpose + ". On MariaDB it grants nothing.",
          "/*!80000 " + rights + " */ /*M! USAGE ON *.* */");
  };
  const std::string read = "SELECT ON performance_schema.";
  grant_on_mysql("listing prepared branches", "XA_RECOVER_ADMIN ON *.*");
  grant_on_mysql("finding deadlocks", read + "data_lock_waits");
  grant_on_mysql("finding deadlocks", read + "threads");
  grant_on_mysql("showing locks", read + "data_locks");
  if (!is_built_for_hook)
    grant_on_mysql("noticing lock timeouts with this client library",
                   read + "events_errors_summary_by_thread_by_error");
  return grants;
}

}  // namespace flextx::rm::mysql
