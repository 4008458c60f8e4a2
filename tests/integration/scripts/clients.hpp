// A script through flextx exec, and through the engine's own client.
#pragma once

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {

// From the file script.sql, after any other arguments.
inline Ran exec_file(const Bank& bank, Engine engine, const std::string& script,
                     std::vector<std::string> arguments = {}) {
  arguments.insert(arguments.begin(), "exec");
  arguments.push_back(to_string(engine) + "=@" + bank.scratch().write("script.sql", script).string());
  return run_cli(arguments);
}

inline std::string sqlite_file(const Database& database) {
  return database.query("SELECT file FROM pragma_database_list WHERE name = 'main'").at(0).at(0);
}

// MariaDB's tools insist on TLS from version 11.4 on, and the test servers do not offer it.
inline std::string optional_tls() { return is_mariadb() ? "--skip-ssl" : "--ssl-mode=PREFERRED"; }

// It stops at the first error. MySQL's client misses a DELIMITER after a comment that it keeps.
inline Ran through_client(const Database& database, const std::string& script) {
  const Engine engine = database.engine();
  if (engine == Engine::postgres)
    return run_client(engine, {"psql", "-Xq", "-v", "ON_ERROR_STOP=1", database.name()}, script);
  if (engine == Engine::mysql)
    return run_client(engine,
                      {is_mariadb() ? "mariadb" : "mysql", optional_tls(), "-u", "flextx",
                       "--default-character-set=utf8mb4", "--skip-comments", database.name()},
                      script);
  const Scratch scratch;
  return run(
      {"sqlite3", "-bail", sqlite_file(database), ".read " + scratch.write("script.sql", script).string()});
}

}  // namespace flextx::test
