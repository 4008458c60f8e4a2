#include "rm_adapters/mysql/log_tables.hpp"

#include "rm_adapters/common/session.hpp"

namespace flextx::rm::mysql {
namespace {

std::string name_of(std::int64_t lock) { return "'flextx " + std::to_string(lock) + "'"; }

}  // namespace

void LogTables::require_primary() {
  if (database().ask("SELECT @@GLOBAL.read_only + 0 LIMIT 1").rows.at(0).at(0) == "0") return;
  connection_.close();
  throw xa::Failure(xa::Code::rm_error,
                    "the server is read-only, so its copy of the log may be stale; connect to the primary");
}

void LogTables::take(std::int64_t lock) {
  const xa::Limits& limits = connection_.limits();
  database().ask("SET wait_timeout = " + std::to_string(limits.silence().count()));
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(limits.lock_wait).count();
  const Reply taken =
      database().ask("SELECT GET_LOCK(" + name_of(lock) + ", " + std::to_string(seconds) + ") LIMIT 1");
  if (taken.rows.at(0).at(0) != "1")
    throw xa::Failure(xa::Code::rm_error, "an earlier connection of this process has yet to end");
}

void LogTables::release(std::int64_t lock) { database().ask("DO RELEASE_LOCK(" + name_of(lock) + ")"); }

std::vector<bool> LogTables::are_held(std::span<const std::int64_t> locks) {
  std::string list;
  for (const std::int64_t lock : locks) list += ", IS_FREE_LOCK(" + name_of(lock) + ")";
  const std::string digits = database().ask("SELECT CONCAT(''" + list + ") LIMIT 1").rows.at(0).at(0);
  std::vector<bool> held(locks.size(), true);
  for (std::size_t i = 0; i < digits.size(); ++i) held.at(i) = digits[i] != '1';
  return held;
}

}  // namespace flextx::rm::mysql
