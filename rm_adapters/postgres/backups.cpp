#include "rm_adapters/postgres/backups.hpp"

#include <boost/algorithm/string/replace.hpp>

#include "rm_adapters/common/tool.hpp"
#include "rm_adapters/postgres/pooler.hpp"

namespace flextx::rm::postgres {

namespace {

// The program connects as that handle has. It learns how from its environment, which no other user can read.
base::Child::Command connecting_like(PGconn* handle, std::vector<std::string> arguments) {
  std::string database = boost::replace_all_copy(std::string(PQdb(handle)), "\\", "\\\\");
  boost::replace_all(database, "'", "\\'");
  arguments.insert(arguments.end(), {"--no-password", "--dbname=dbname='" + database + "'"});

  base::Child::Command command{std::move(arguments)};
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> options(PQconninfo(handle),
                                                                             PQconninfoFree);
  if (!options) throw std::bad_alloc();
  for (const PQconninfoOption* option = options.get(); option->keyword != nullptr; ++option) {
    if (option->envvar != nullptr && option->val != nullptr && *option->val != '\0')
      command.environment[option->envvar] = option->val;
  }
  // Of several hosts, the one that has the snapshot.
  command.environment["PGHOST"] = PQhost(handle);
  command.environment["PGPORT"] = PQport(handle);
  if (command.environment.contains("PGHOSTADDR")) command.environment["PGHOSTADDR"] = PQhostaddr(handle);
  command.environment["PGPASSWORD"] = PQpass(handle);
  command.environment["PGSERVICE"] = std::nullopt;
  return command;
}

}  // namespace

// These programs change their session's settings, down to emptying its search path.
base::Child::Command Backups::client(std::vector<std::string> arguments) const {
  if (!connection_.is_pooled()) return connecting_like(connection_.handle(), std::move(arguments));
  const xa::Limits& limits = connection_.limits();
  const std::string harm = arguments.front() + " would change other clients' sessions behind a pooler; ";
  if (limits.shares_sessions && limits.direct_url.empty())
    throw xa::Failure(xa::Code::invalid, harm + add_direct_url);
  Connection other(most_direct_url(connection_),
                   {.server_wait = limits.server_wait, .password = limits.password});
  other.open();
  if (is_pooled_by_transaction(other))
    throw xa::Failure(xa::Code::invalid, harm + declare_pooler + ", and a direct_url that leads past it");
  return connecting_like(other.handle(), std::move(arguments));
}

Backups::Marks Backups::export_snapshot() {
  return {{"snapshot", only_value(database_.ask("SELECT pg_catalog.pg_export_snapshot()"))}};
}

Backups::Marks Backups::mark_position(const std::string& name) {
  const Response point =
      connection_.exchange("SELECT pg_catalog.pg_create_restore_point(" + connection_.literal(name) + ")");
  if (!point.failed()) return {{"restore_point", name}, {"lsn", point.value()}};
  database_.notify(Notice::Level::warning, "there is no restore point: " + point.message);
  return {{"lsn", connection_.query("SELECT pg_catalog.pg_current_wal_insert_lsn()").value()}};
}

std::unique_ptr<xa::Copying> Backups::dump(const base::Path& file, const std::function<void()>& /*renew*/) {
  base::Child::Command command =
      client({"pg_dump", "--format=custom", "--snapshot=" + export_snapshot().at("snapshot"),
              "--exclude-table-data=*.flextx_log", "--exclude-table-data=*.flextx_runs"});
  command.output = file;
  return std::make_unique<Tool>(std::move(command));
}

// What an extension has brought does not count, as a provider may put one into every new database.
std::vector<std::string> Backups::contents() {
  const Reply found = database_.ask(
      "SELECT name FROM (SELECT oid, relname, relnamespace FROM pg_catalog.pg_class "
      "WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND relpersistence <> 't' "
      "UNION ALL SELECT oid, proname, pronamespace FROM pg_catalog.pg_proc) AS things (oid, name, space) "
      "WHERE oid >= 16384 AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE objid = oid AND deptype = "
      "'e') "
      "ORDER BY name LIMIT 5");
  std::vector<std::string> names;
  names.reserve(found.rows.size());
  for (const auto& row : found.rows) names.push_back(row.front());
  return names;
}

std::unique_ptr<xa::Copying> Backups::restore(const base::Path& file, bool keeps_owners) {
  base::Child::Command command = client({"pg_restore", "--single-transaction"});
  if (!keeps_owners) command.arguments.insert(command.arguments.end(), {"--no-owner", "--no-acl"});
  command.input = file;
  return std::make_unique<Tool>(std::move(command));
}

}  // namespace flextx::rm::postgres
