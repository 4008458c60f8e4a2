#pragma once

#include "rm_adapters/common/own_table.hpp"

namespace flextx::rm {

// Idempotency keys in SQL, for all three engines.
class KeyTable final : public xa::KeyTable {
 public:
  explicit KeyTable(SqlSession& database);

  std::string definition() const override { return table_.definition(); }
  void require_table() override { table_.require(); }
  std::optional<Row> find(const std::string& id) override;
  std::vector<std::string> find_present(std::span<const std::string> ids) override;
  bool has_unexpired(const std::string& id_prefix, std::int64_t now) override;
  bool erase_expired(std::int64_t now) override;
  bool replace(const std::string& id, const std::string& last_writer, const Row& row) override;
  bool add(std::span<const std::string> ids, const Row& row) override;
  bool confirm(const std::string& id) override;

 private:
  std::int64_t count_changes(const std::string& sql);

  SqlSession& database_;
  OwnTable table_;
};

}  // namespace flextx::rm
