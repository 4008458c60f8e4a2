#include "tests/support/pgbouncer.hpp"

#include <libpq-fe.h>
#include <unistd.h>

#include <fstream>

namespace flextx::test {

PgBouncer::PgBouncer(const Database& database, const std::string& mode, int sessions)
    : direct_url_(database.url()), url_(database.url_at(port())) {
  const Client direct = database.connect();
  const auto* const server = static_cast<PGconn*>(direct.handle());
  const std::string settings =
      "[databases]\n" + database.name() + " = host=" + PQhost(server) + " port=" + PQport(server) +
      " user=" + PQuser(server) + " password='" + PQpass(server) +
      "'\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = " + std::to_string(port()) +
      "\nunix_socket_dir =\nauth_type = any\npool_mode = " + mode + "\nadmin_users = " + PQuser(server) +
      "\ndefault_pool_size = " + std::to_string(sessions) +
      "\nmax_client_conn = 500\nserver_login_retry = 0\nlog_connections = 0\nlog_disconnections = 0\n" +
      (geteuid() == 0 ? "user = nobody\n" : "");
  scratch_.write("settings", settings);
  start();
}

void PgBouncer::start() {
  process_.emplace(std::vector<std::string>{"/usr/sbin/pgbouncer", scratch_ / "settings"});
  if (!eventually([&] { return !process_->is_running() || PQping(url_.c_str()) == PQPING_OK; }) ||
      !process_->is_running())
    throw std::runtime_error("PgBouncer did not start: " + process_->errors());
}

void PgBouncer::log_in_as(const std::string& user) const {
  std::string settings = read_file(scratch_ / "settings");
  const std::size_t start = settings.find(" user=");
  settings.replace(start, settings.find('\n', start) - start, " user=" + user + " password=" + user);
  scratch_.write("settings", settings);
}

void PgBouncer::lead_to(const Database& other) const {
  std::string settings = read_file(scratch_ / "settings");
  scratch_.write("settings", settings.insert(settings.find(" user="), " dbname=" + other.name()));
  for (const char* const command : {"RELOAD", "WAIT_CLOSE"}) console().query(command);
}

Client PgBouncer::console() const {
  return {Engine::postgres, url_.substr(0, url_.rfind('/')) + "/pgbouncer"};
}

void PgBouncer::take_over(const std::filesystem::path& configuration, Keys keys) const {
  const std::string direct = "url = \"" + direct_url_ + "\"\n";
  std::string text = read_file(configuration);
  text.replace(text.find(direct), direct.size(),
               "url = \"" + url_ + "\"\n" + (keys == Keys::none ? "" : "pooler = \"transaction\"\n") +
                   (keys == Keys::pooler_and_direct_url ? "direct_" + direct : ""));
  std::ofstream(configuration) << text;
}

int PgBouncer::waiting_clients() const {
  constexpr std::size_t waiting_column = 3;
  int count = 0;
  for (const auto& pool : console().query("SHOW POOLS")) count += std::stoi(pool.at(waiting_column));
  return count;
}

// PgBouncer itself sets the ones that it keeps for each client.
std::string PgBouncer::leftovers(const Client& client) {
  return client
      .query(
          "SELECT string_agg(what, ', ') FROM (SELECT name || ' = ' || setting FROM pg_settings "
          "WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding') "
          "AND name NOT LIKE 'transaction%' "
          "UNION ALL SELECT 'the label ' || setting FROM pg_settings "
          "WHERE name = 'application_name' AND setting NOT IN ('', 'flextx') "
          "UNION ALL SELECT 'the role ' || current_user WHERE current_user <> session_user "
          "UNION ALL SELECT statement FROM pg_prepared_statements "
          "UNION ALL SELECT statement FROM pg_cursors "
          "UNION ALL SELECT 'LISTEN ' || pg_listening_channels() "
          "UNION ALL SELECT 'a lock' FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() "
          "UNION ALL SELECT relname::text FROM pg_class WHERE relnamespace = pg_my_temp_schema()"
          ") AS found (what)")
      .at(0)
      .at(0);
}

}  // namespace flextx::test
