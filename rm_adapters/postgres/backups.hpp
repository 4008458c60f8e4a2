#pragma once

#include "base/child.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// By pg_dump, which takes over a branch's snapshot, and pg_restore.
class Backups final : public xa::Backups {
 public:
  Backups(SqlSession& database, Connection& connection) : database_(database), connection_(connection) {}

  Marks export_snapshot() override;
  Marks mark_position(const std::string& name) override;
  std::string dump_extension() const override { return "pg_dump"; }
  std::unique_ptr<xa::Copying> dump(const base::Path& file, const std::function<void()>& renew) override;
  std::vector<std::string> contents() override;
  std::unique_ptr<xa::Copying> restore(const base::Path& file, bool keeps_owners) override;

 private:
  base::Child::Command client(std::vector<std::string> arguments) const;

  SqlSession& database_;
  Connection& connection_;
};

}  // namespace flextx::rm::postgres
