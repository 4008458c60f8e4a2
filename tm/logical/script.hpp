#pragma once

#include <flextx/value.hpp>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "xa/extension.hpp"

namespace flextx::tm {

// The statements of a branch that does not prepare. They are logged with the decision, and run again if the
// branch is lost before it commits.
class Script {
 public:
  static constexpr std::size_t longest = std::size_t{4} * 1024 * 1024;

  Script() = default;
  // Throws base::Malformed.
  explicit Script(std::string_view bytes);
  std::string encode() const;

  // Runs a statement, and adds it if it succeeds. With a handler, the rows go there and not into the result.
  Result run(xa::SqlDatabase& database, base::Clock& clock, std::string_view sql,
             const Parameters& parameters, const RowHandler* on_row = nullptr);
  // Likewise for a flight.
  void run(xa::SqlDatabase& database, base::Clock& clock, xa::Flight& flight);
  void savepoint(xa::Savepoint action, std::size_t depth);
  // About what a statement takes in the log.
  static std::size_t size_of(std::string_view sql, const Parameters& parameters);
  // Past that it keeps no more.
  bool is_too_long() const { return size_ > longest; }
  base::Duration time_taken() const { return time_taken_; }

  // Before anything else in a replay.
  void set_isolation(xa::SqlDatabase& database) const;
  // Returns how the results differ from those logged, if they do. Throws xa::Failure if a retry may help.
  std::string run_again(xa::SqlDatabase& database) const;
  // For whoever has to repair the data.
  std::string describe() const;

  struct Statement {
    std::string sql;
    Parameters parameters;
    std::optional<std::int64_t> row_count;  // none for a query, which may well see other rows later
  };

 private:
  struct Extent {
    std::size_t statements = 0;
    std::size_t size = 0;
  };

  void add(std::string_view sql, const Parameters& parameters, bool returns_rows, std::int64_t row_count);

  std::vector<Statement> statements_;
  std::vector<Extent> savepoints_;  // how far it had come at each
  base::Duration time_taken_{};
  std::size_t size_ = 0;
};

}  // namespace flextx::tm
