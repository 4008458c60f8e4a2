#include "rm_adapters/sqlite/checks.hpp"

#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <filesystem>

namespace flextx::rm::sqlite {

Findings inspect(const Database& database) {
  const std::string version = std::string("SQLite ") + sqlite3_libversion();
  const std::string journal = database.first_row("PRAGMA main.journal_mode").value().front().text();
  return {
      check("version", sqlite3_db_mutex(database.handle()) != nullptr, version, Level::fatal,
            version + " is not thread-safe", "use a library that is built and configured for threads"),
      check("writable", sqlite3_db_readonly(database.handle(), "main") == 0, "takes writes", Level::fatal,
            "the database file is read-only", "let this user write to it and to its directory"),
      check("durability", journal != "off" && journal != "memory",
            "journal_mode = " + journal + ", synchronous = extra", Level::fatal,
            "journal_mode is " + journal + ", so a crash can tear a commit", "use WAL or DELETE"),
      check("readers", journal == "wal", "they do not block a commit", Level::advice,
            "without WAL, readers and a committing branch wait for each other",
            "add ?journal_mode=wal to the URL"),
  };
}

Findings inspect_missing(const std::string& path) {
  const std::string directory = std::filesystem::path(path).parent_path();
  if (access(directory.c_str(), W_OK | X_OK) != 0) {
    throw xa::Failure(xa::Code::rm_error, "cannot create " + path + ": " + std::strerror(errno));
  }
  return {{Level::advice, "file", path + " does not exist",
           "check the path; flextx creates an empty database there on first use"}};
}

}  // namespace flextx::rm::sqlite
