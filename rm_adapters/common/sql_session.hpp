#pragma once

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/own_table.hpp"
#include "rm_adapters/common/session.hpp"

namespace flextx::rm {

struct Reply {
  std::vector<std::vector<std::string>> rows;
  std::int64_t count = 0;  // of the rows that were changed
};

// The classes of SQLSTATE that say that the same statement would fail again on the same data.
inline bool means_bad_data(std::string_view sqlstate) {
  const std::string_view kind = sqlstate.substr(0, 2);
  return kind == "21" || kind == "22" || kind == "23" || kind == "44" || kind == "45" || kind == "P0";
}

inline xa::Failure statement_failure(const char* sqlstate, const std::string& message) {
  const std::string state = sqlstate != nullptr ? sqlstate : "";
  if (state == "40001" || state == "40P01" || state == "55P03")
    return {xa::Code::rb_transient, message, state};
  return {means_bad_data(state) ? xa::Code::rb_integrity : xa::Code::rm_error, message, state};
}

// From the columns waiter, holder and identity.
inline std::vector<xa::LockWait> to_lock_waits(const std::vector<std::vector<std::string>>& rows) {
  std::vector<xa::LockWait> waits;
  waits.reserve(rows.size());
  for (const auto& row : rows)
    waits.push_back(
        {require_number<std::uint64_t>(row.at(0)), require_number<std::uint64_t>(row.at(1)), row.at(2)});
  return waits;
}

// In standard SQL, which every engine takes.
inline std::vector<std::string> savepoint_statements(xa::Savepoint action, std::size_t depth) {
  const std::string savepoint = "SAVEPOINT flextx_" + std::to_string(depth);
  if (action == xa::Savepoint::set) return {savepoint};
  if (action == xa::Savepoint::release) return {"RELEASE " + savepoint};
  return {"ROLLBACK TO " + savepoint, "RELEASE " + savepoint};
}

// A session of an SQL database. It has every capability but xa::LockWaits, which takes a server.
class SqlSession : public Session,
                   public xa::Cancel,
                   public xa::Savepoints,
                   public xa::Takeover,
                   public xa::Checks,
                   public xa::SqlDatabase {
 public:
  explicit SqlSession(const TableSql& engine) : table_sql(engine) {}

  // The full name of one of flextx's tables. Empty if it is known not to exist.
  virtual std::string locate(const std::string& table) = 0;
  // A statement of flextx's own, in a branch or outside one. The wait for it is bounded.
  virtual Reply ask(const std::string& sql) = 0;
  // Offers a statement to leave with the branch's first one.
  virtual void send_ahead(const std::string& /*sql*/, const Parameters& /*parameters*/) {}
  // Its row count if it has run. If not, it no longer will.
  virtual std::optional<std::int64_t> take_ahead() { return std::nullopt; }
  // See xa::Markers. The key is a literal.
  virtual std::function<void()> logical_prepare(const std::string& table, const std::string& key) = 0;

  xa::Capabilities capabilities() override {
    return {this, this, this, dynamic_cast<xa::LockWaits*>(this), this, this};
  }
  xa::Markers& markers() override { return steps_; }
  std::vector<std::string> schema() const override { return {steps_.definition()}; }

  const TableSql& table_sql;

 private:
  StepTable steps_{*this};
};

}  // namespace flextx::rm
