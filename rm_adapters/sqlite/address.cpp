#include "rm_adapters/sqlite/address.hpp"

#include <filesystem>

#include "rm_adapters/common/url.hpp"

namespace flextx::rm::sqlite {

Address::Address(const std::string& url) {
  const Url parts = Url::parse_file(url);
  if (parts.scheme != "sqlite" || parts.path.empty())
    bad_url("the URL names no file; write sqlite:path/to/file.db");
  if (parts.path == ":memory:") bad_url("a database in memory cannot survive a crash; name a file");
  parts.allow_options({"foreign_keys", "journal_mode"});
  path = std::filesystem::absolute(parts.path);
  foreign_keys = parts.option("foreign_keys", {"on", "off"});
  journal_mode = parts.option("journal_mode", {"wal", "delete"});
}

void Address::apply_options(const Database& database, base::Duration lock_wait) const {
  if (!foreign_keys.empty()) database.execute("PRAGMA foreign_keys = " + foreign_keys);
  // A change of mode does not wait for its lock, and would fail when processes start together.
  for (const base::Instant deadline = base::deadline_in(lock_wait); !journal_mode.empty();) {
    try {
      return database.execute("PRAGMA journal_mode = " + journal_mode);
    } catch (const SqlError& error) {
      if (error.primary_code() != SQLITE_BUSY || base::has_passed(deadline)) throw;
      base::system_clock().sleep(std::chrono::milliseconds(1));
    }
  }
}

}  // namespace flextx::rm::sqlite
