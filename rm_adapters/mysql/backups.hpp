#pragma once

#include "base/child.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// By mariadb-dump or mysqldump, and the server's own client. Neither server can share a snapshot, so the dump
// opens one of its own while the barrier is up.
class Backups final : public xa::Backups {
 public:
  Backups(SqlSession& database, Connection& connection) : database_(database), connection_(connection) {}

  Marks mark_position(const std::string& name) override;
  std::string dump_extension() const override { return "sql"; }
  std::unique_ptr<xa::Copying> dump(const base::Path& file, const std::function<void()>& renew) override;
  std::vector<std::string> contents() override;
  std::unique_ptr<xa::Copying> restore(const base::Path& file, bool keeps_owners) override;

 private:
  base::Child::Command client(const std::string& of_mariadb, const std::string& of_mysql,
                              std::vector<std::string> options);
  std::vector<std::string> names(const std::string& query);
  bool is_granted(std::initializer_list<std::string_view> privileges);
  void warn_of_losses();

  SqlSession& database_;
  Connection& connection_;
};

}  // namespace flextx::rm::mysql
