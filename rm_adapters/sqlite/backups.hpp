#pragma once

#include "base/file_system.hpp"
#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm::sqlite {

// By SQLite's backup API, from within a branch's read transaction. A dump is a database file.
class Backups final : public xa::Backups {
 public:
  Backups(SqlSession& database, const std::string& path, base::Duration lock_wait)
      : database_(database), path_(path), lock_wait_(lock_wait) {}

  std::string dump_extension() const override { return "sqlite"; }
  std::unique_ptr<xa::Copying> dump(const base::Path& file, const std::function<void()>& renew) override;
  std::vector<std::string> contents() override;
  std::unique_ptr<xa::Copying> restore(const base::Path& file, bool keeps_owners) override;

 private:
  SqlSession& database_;
  const std::string& path_;
  const base::Duration lock_wait_;
};

}  // namespace flextx::rm::sqlite
