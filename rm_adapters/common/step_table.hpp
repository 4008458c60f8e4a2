#pragma once

#include "xa/markers.hpp"
#include "xa/placeholders.hpp"

namespace flextx::rm {

class Session;

// Markers in SQL, for all three engines.
class StepTable : public xa::Markers {
 public:
  StepTable(Session& database, xa::Dialect::Family family) : database_(database), family_(family) {}

  std::string definition(const std::string& table = "flextx_steps") const;

  void require_table() override;
  void erase(std::span<const std::string> keys) override;
  bool add(const std::string& key, std::string_view results) override;
  std::string confirm(const std::string& key) override;

 private:
  bool exists();
  const std::string& name();

  Session& database_;
  const xa::Dialect::Family family_;
  std::string name_;
};

}  // namespace flextx::rm
