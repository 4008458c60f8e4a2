#include "tests/support/administration.hpp"

#include <iostream>

#include "rm_adapters/common/socket.hpp"

namespace flextx::test {
namespace {

Client administrator(Engine engine) { return {engine, server_url(engine)}; }

void require(bool held, const std::string& what) {
  if (!held) throw std::runtime_error("waited in vain until " + what);
}

void clean_up(const std::string& name, const std::function<void()>& step) noexcept {
  try {
    step();
  } catch (const std::exception& error) {
    std::cerr << "cannot clean up " << name << ": " << error.what() << '\n';
  }
}

}  // namespace

Setting::Setting(Engine engine, std::string name, const std::string& value, Needs needs)
    : engine_(engine), name_(std::move(name)), needs_(needs) {
  apply(engine == Engine::postgres ? "ALTER SYSTEM SET " + name_ + " = '" + value + "'"
                                   : "SET GLOBAL " + name_ + " = " + value);
}

Setting::~Setting() {
  clean_up(name_, [this] {
    apply(engine_ == Engine::postgres ? "ALTER SYSTEM RESET " + name_
                                      : "SET GLOBAL " + name_ + " = " + before_);
  });
}

std::string Setting::current() const {
  if (engine_ == Engine::postgres) return administrator(engine_).query("SHOW " + name_)[0][0];
  // A number is refused in quotes. Hexadecimal means the same under every sql_mode.
  const std::string variable = "@@GLOBAL." + name_;
  const auto row = administrator(engine_).query("SELECT CAST(" + variable + " AS CHAR), HEX(CAST(" +
                                                variable + " AS CHAR)) LIMIT 1")[0];
  const bool is_number = !row[0].empty() && row[0].find_first_not_of("0123456789.-") == std::string::npos;
  return is_number ? row[0] : "_utf8mb4 X'" + row[1] + "'";
}

void Setting::apply(const std::string& command) const {
  administrator(engine_).query(command);
  if (engine_ != Engine::postgres) return;
  if (needs_ == Needs::restart) return restart_server(engine_);
  // The server may show the value in another spelling, so the time of the reload is what is awaited.
  const std::string loaded = "SELECT extract(epoch FROM pg_conf_load_time())";
  const Rows before = administrator(engine_).query(loaded);
  administrator(engine_).query("SELECT pg_reload_conf()");
  require(eventually([&] { return administrator(engine_).query(loaded) != before; }),
          name_ + " was reloaded");
}

Tls::Tls(Engine engine) : engine_(engine) {
  if (engine == Engine::postgres) {
    setting_.emplace(engine, "ssl", "on");
  } else {
    administrator(engine).query("CREATE DATABASE IF NOT EXISTS offer_tls");
    restart_server(engine);
  }
}

Tls::~Tls() {
  if (engine_ == Engine::postgres) return;
  clean_up("TLS", [this] {
    administrator(engine_).query("DROP DATABASE offer_tls");
    restart_server(engine_);
  });
}

std::string Tls::certificate() const {
  return administrator(engine_).query(engine_ == Engine::postgres ? "SELECT pg_read_file('server.crt')"
                                                                  : "SELECT LOAD_FILE(@@ssl_cert)")[0][0];
}

User::User(const Database& database) : database_(database) {
  const bool postgres = database.engine() == Engine::postgres;
  database.query("CREATE USER " + name_ + (postgres ? " PASSWORD '" : " IDENTIFIED BY '") + name_ + "'");
  database.query("GRANT SELECT, INSERT, UPDATE, DELETE ON " +
                 (postgres ? "ALL TABLES IN SCHEMA public" : database.name() + ".*") + " TO " + name_);
  if (!postgres && !is_mariadb()) database.query("GRANT XA_RECOVER_ADMIN ON *.* TO " + name_);
}

User::~User() {
  clean_up(name_, [this] {
    if (database_.engine() == Engine::postgres) database_.query("DROP OWNED BY " + name_);
    database_.query("DROP USER " + name_);
  });
}

std::string User::url_at(unsigned port) const {
  const std::string mine = url();
  const std::string proxied = database_.url_at(port);
  return mine.substr(0, mine.find('@')) + proxied.substr(proxied.find('@'));
}

void restart_server(Engine engine) {
  // MariaDB's runs are told apart by the second in which they start.
  const std::string uptime = "SHOW GLOBAL STATUS LIKE 'Uptime'";
  if (engine == Engine::mysql) eventually([&] { return administrator(engine).query(uptime)[0][1] != "0"; });
  crash_server(engine);
  start_server(engine);
}

std::string connection_id(Engine engine, const Client& client) {
  return client.query(engine == Engine::postgres ? "SELECT pg_backend_pid()"
                                                 : "SELECT CONNECTION_ID()")[0][0];
}

void end_connection(const Database& database, const std::string& id) {
  const bool postgres = database.engine() == Engine::postgres;
  const Client admin = database.connect();
  admin.query(postgres ? "SELECT pg_terminate_backend(" + id + ")" : "KILL " + id);
  const std::string listed = postgres ? "SELECT 1 FROM pg_stat_activity WHERE pid = " + id
                                      : "SELECT 1 FROM information_schema.processlist WHERE id = " + id;
  require(eventually([&] { return admin.query(listed).empty(); }), "connection " + id + " was gone");
}

std::function<void()> connection_killer(const Database& database, const Client& client) {
  return [&database, id = connection_id(database.engine(), client), socket = client.socket()] {
    end_connection(database, id);
    require(eventually([&] { return rm::wait_for(socket, POLLRDHUP, {}); }), "its socket was closed");
  };
}

bool is_locked(const Database& database, int account) {
  return !database.connect().succeeds("SELECT 1 FROM accounts WHERE id = " + std::to_string(account) +
                                      " FOR UPDATE NOWAIT");
}

bool await_lock_waits(const Database& database, int count) {
  const Client admin = database.connect();
  if (database.engine() == Engine::postgres) {
    return eventually([&] {
      return admin.number(
                 "SELECT COUNT(*) FROM pg_stat_activity "
                 "WHERE datname = current_database() AND wait_event_type = 'Lock'") >= count;
    });
  }
  return eventually([&] {
    return std::stoi(admin.query("SHOW GLOBAL STATUS LIKE 'Innodb_row_lock_current_waits'")[0][1]) >= count;
  });
}

}  // namespace flextx::test
