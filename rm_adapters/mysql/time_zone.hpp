#pragma once

#include <functional>
#include <optional>
#include <span>

#include "sql/sql_type.hpp"

namespace flextx::rm::mysql {

// A session's time zone. The server prints and reads a TIMESTAMP in that zone, and without naming it, so the
// same text is another instant to a session in another. Methods throw xa::Failure.
class TimeZone {
 public:
  // Runs a query for one value.
  using Ask = std::function<Value(const std::string& sql)>;

  // It asks only if it does not know.
  const sql::Annex& learn(const Ask& ask);
  void forget() { name_.reset(); }

  // Notes the zone in each timestamp.
  void mark(const Ask& ask, Result& result);
  // The values of these names, with each timestamp in this zone. Nothing if they are so already.
  std::optional<Parameters> convert(const Ask& ask, std::span<const std::string> names,
                                    const Parameters& parameters);

 private:
  sql::Annex name_;
};

}  // namespace flextx::rm::mysql
