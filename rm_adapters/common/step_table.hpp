#pragma once

#include "xa/extension.hpp"
#include "xa/markers.hpp"
#include "xa/placeholders.hpp"

namespace flextx::rm {

// Markers in SQL, for all three engines.
class StepTable : public xa::Markers {
 public:
  StepTable(xa::Extension& database, xa::Dialect::Family family) : database_(database), family_(family) {}

  std::string definition() const;

  void require_table() override;
  void erase(std::span<const std::string> keys) override;
  bool add(const std::string& key, std::string_view results) override;
  std::string confirm(const std::string& key) override;

 private:
  bool exists();

  xa::Extension& database_;
  const xa::Dialect::Family family_;
};

}  // namespace flextx::rm
