#include "rm_adapters/mysql/backups.hpp"

#include <mysqld_error.h>

#include <thread>

#include "base/text.hpp"
#include "rm_adapters/common/tool.hpp"

namespace flextx::rm::mysql {
namespace {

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

std::unique_ptr<xa::Copying> Backups::dump(const base::Path& file, const std::function<void()>& renew) {
  const std::vector<std::string> unsafe = names(
      "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() "
      "AND table_type = 'BASE TABLE' AND engine <> 'InnoDB'");
  if (!unsafe.empty())
    database_.notify(Notice::Level::warning,
                     "a table that does not use InnoDB is dumped as it is later on: " + base::join(unsafe));

  const std::string ignore = "--ignore-table=" + connection_.database();
  std::vector<std::string> options{"--single-transaction", "--routines",           "--events",
                                   "--hex-blob",           "--no-tablespaces",     "--verbose",
                                   ignore + ".flextx_log", ignore + ".flextx_runs"};
  if (!connection_.is_mariadb())
    options.emplace_back("--set-gtid-purged=OFF");  // or it would lock all tables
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
