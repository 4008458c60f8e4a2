#include "rm_adapters/mysql/backups.hpp"

#include <mysqld_error.h>

#include <boost/algorithm/string/erase.hpp>
#include <fstream>
#include <thread>

#include "base/text.hpp"
#include "rm_adapters/common/tool.hpp"

namespace flextx::rm::mysql {
namespace {

constexpr const char* own_tables =
    "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND ";

// With --verbose, both programs say this before they open their snapshot, and something else after.
bool has_opened_snapshot(std::string_view errors) {
  const std::size_t start = errors.find("-- Starting transaction");
  return start != std::string_view::npos && errors.find("\n-- ", start) != std::string_view::npos;
}

}  // namespace

base::Child::Command Backups::client(const std::string& of_mariadb, const std::string& of_mysql,
                                     std::vector<std::string> options) {
  if (connection_.database().empty()) throw std::runtime_error("the URL names no database; add one");
  const bool is_mariadb = connection_.is_mariadb();
  base::Child::Command command = connection_.address().for_client(
      is_mariadb ? base::Child::first_installed({of_mariadb, of_mysql}) : of_mysql, is_mariadb,
      mysql_get_ssl_cipher(connection_.handle()) != nullptr, connection_.limits());
  options.insert(options.end(), {"--default-character-set=utf8mb4", "--max-allowed-packet=1G", "--",
                                 connection_.database()});
  std::ranges::move(options, std::back_inserter(command.arguments));
  return command;
}

std::vector<std::string> Backups::names(const std::string& query) {
  std::vector<std::string> all;
  for (auto& row : database_.ask(query + " LIMIT 5").rows) all.push_back(std::move(row.front()));
  return all;
}

Backups::Marks Backups::mark_position(const std::string& /*name*/) {
  if (!connection_.has_binary_log()) return {};
  Response status = connection_.exchange("SHOW MASTER STATUS");
  if (status.error == ER_PARSE_ERROR) status = connection_.exchange("SHOW BINARY LOG STATUS");
  if (status.failed() || status.rows.empty()) {
    database_.notify(Notice::Level::warning, "the binary log's position cannot be had: " + status.message);
    return {};
  }
  Marks marks{{"binlog_file", status.value(0)}, {"binlog_position", status.value(1)}};
  const std::string gtid = connection_.is_mariadb()
                               ? connection_.query("SELECT @@gtid_binlog_pos LIMIT 1").value()
                               : status.value(4);
  if (!gtid.empty()) marks.emplace("gtid", gtid);
  return marks;
}

// On the whole database, directly or by a role.
bool Backups::is_granted(std::initializer_list<std::string_view> privileges) {
  return std::ranges::any_of(database_.ask("SHOW GRANTS").rows, [&](const auto& row) {
    const std::string grant = boost::erase_all_copy(row.front(), "\\");
    const auto has = [&](std::string_view part) { return grant.find(part) != std::string::npos; };
    const bool covers = has(" ON *.* ") || has(" ON `" + connection_.database() + "`.* ") || has("%`.* ");
    return covers && (has("ALL PRIVILEGES") || std::ranges::any_of(privileges, has));
  });
}

// The dump programs say nothing of these.
void Backups::warn_of_losses() {
  const auto warn = [this](const std::string& text) { database_.notify(Notice::Level::warning, text); };
  const auto warn_of_any = [&](const std::string& text, const std::string& query) {
    if (const std::vector<std::string> found = names(query); !found.empty()) warn(text + base::join(found));
  };
  warn_of_any("a table that does not use InnoDB is dumped as it is later on, such as ",
              std::string(own_tables) + "table_type = 'BASE TABLE' AND engine <> 'InnoDB'");
  warn_of_any("a dump rounds a FLOAT to six digits, so make it a DOUBLE if more matter, such as ",
              "SELECT CONCAT(table_name, '.', column_name) FROM information_schema.columns "
              "WHERE table_schema = DATABASE() AND data_type = 'float' AND numeric_scale IS NULL");
  if (!is_granted({"TRIGGER"})) warn("the dump may lack triggers; grant this user TRIGGER on the database");
  if (!is_granted({"EXECUTE", "ALTER ROUTINE", "SHOW_ROUTINE"}) &&
      connection_.exchange("SELECT 1 FROM mysql.proc LIMIT 0").failed())
    warn("the dump may lack routines; grant this user " +
         std::string(connection_.is_mariadb() ? "SELECT ON mysql.proc" : "SHOW_ROUTINE"));
}

std::unique_ptr<xa::Copying> Backups::dump(const base::Path& file, const std::function<void()>& renew) {
  warn_of_losses();
  // The programs leave this out, although routines and later tables go by it.
  const Reply collation = database_.ask("SELECT @@collation_database LIMIT 1");
  if (!(std::ofstream(file) << "ALTER DATABASE COLLATE " << only_value(collation) << ";\n" << std::flush))
    throw std::system_error(errno, std::generic_category(), "cannot write " + file.string());

  const std::string ignore = "--ignore-table=" + connection_.database();
  std::vector<std::string> options{"--single-transaction", "--routines",           "--events",
                                   "--hex-blob",           "--no-tablespaces",     "--verbose",
                                   ignore + ".flextx_log", ignore + ".flextx_runs"};
  if (!connection_.is_mariadb())
    options.emplace_back("--set-gtid-purged=OFF");  // or it would lock all tables
  if (!names(std::string(own_tables) + "table_type = 'SYSTEM VERSIONED'").empty())
    options.emplace_back("--dump-history");
  base::Child::Command command = client("mariadb-dump", "mysqldump", std::move(options));
  command.output = file;
  auto tool = std::make_unique<Tool>(std::move(command));
  while (!tool->advance() && !has_opened_snapshot(tool->errors())) {
    renew();
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
  return tool;
}

std::vector<std::string> Backups::contents() {
  return names(
      "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() UNION ALL "
      "SELECT routine_name FROM information_schema.routines WHERE routine_schema = DATABASE()");
}

std::unique_ptr<xa::Copying> Backups::restore(const base::Path& file, bool /*keeps_owners*/) {
  base::Child::Command command = client("mariadb", "mysql", {"--binary-mode", "--comments"});
  command.input = file;
  return std::make_unique<Tool>(std::move(command));
}

}  // namespace flextx::rm::mysql
