#pragma once

#include "rm_adapters/common/own_table.hpp"
#include "xa/markers.hpp"

namespace flextx::rm {

// Markers in SQL, for all three engines.
class StepTable : public xa::Markers {
 public:
  explicit StepTable(SqlSession& database);

  std::string definition() const { return table_.definition(); }

  void require_table() override { table_.require(); }
  std::vector<std::string> list(const std::string& prefix) override;
  void erase(std::span<const std::string> keys) override {
    engine_.run_deletion(database_, table_.deletion(keys));
  }
  void expect(const std::string& key, std::string_view results) override;
  bool add(const std::string& key, std::string_view results) override;
  std::string confirm(const std::string& key) override;
  std::function<void()> logical_prepare(const std::string& key) override;

 private:
  std::string insertion(const std::string& key, const std::string& results);

  SqlSession& database_;
  const TableSql& engine_;
  OwnTable table_;
  std::string expected_results_;
};

}  // namespace flextx::rm
