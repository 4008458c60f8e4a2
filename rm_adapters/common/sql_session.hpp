#pragma once

#include "rm_adapters/common/key_table.hpp"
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

inline bool means_conflict(std::string_view sqlstate) {
  return sqlstate == "40001" || sqlstate == "40P01" || sqlstate == "55P03";
}

inline xa::Failure statement_failure(const char* sqlstate, const std::string& message, int number = 0) {
  const xa::DatabaseError cause{sqlstate != nullptr ? sqlstate : "", number};
  if (means_conflict(cause.sqlstate)) return {xa::Code::rb_transient, message, cause};
  return {means_bad_data(cause.sqlstate) ? xa::Code::rb_integrity : xa::Code::rm_error, message, cause};
}

// As BEGIN and SET TRANSACTION take them. Empty if the options ask for neither.
inline std::vector<std::string> transaction_modes(const xa::BranchOptions& options) {
  constexpr std::array levels{
      "", "READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE", "REPEATABLE READ"};
  std::vector<std::string> modes;
  if (options.isolation != Isolation::database_default)
    modes.push_back(std::string("ISOLATION LEVEL ") + levels.at(static_cast<std::size_t>(options.isolation)));
  if (options.is_read_only) modes.emplace_back("READ ONLY");
  return modes;
}

inline xa::Failure on_connect_failure(const std::string& reason) {
  return {xa::Code::rm_error, "a statement of on_connect failed: " + reason};
}

// Throws unless an adopted handle leads to the database that the configuration names.
inline void require_identity(const std::string& found, const std::string& configured) {
  if (found == configured) return;
  throw xa::Failure(xa::Code::invalid, "the connection leads to " + found + ", but recovery would look in " +
                                           configured + "; connect as the resource's URL does");
}

inline constexpr const char* closed_connection =
    "the connection is closed, as it is after a timeout or a deadlock between databases; connect again";

inline xa::Failure handle_was_lost() {
  return {xa::Code::rm_error, "the application's connection has been lost; connect again"};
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

// A session of an SQL database. xa::LockWaits takes a server, and xa/isolation.hpp is left to each engine.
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
  // xa::Markers::add() in a cheaper way, with literals. Empty, with nothing done, if there is none just now.
  virtual std::optional<bool> add_marker(const std::string& /*table*/, const std::string& /*key*/,
                                         const std::string& /*results*/) {
    return std::nullopt;
  }
  // See xa::Markers. The key is a literal.
  virtual std::function<void()> logical_prepare(const std::string& table, const std::string& key) = 0;

  xa::Capabilities capabilities() override {
    return {this, this, this, dynamic_cast<xa::LockWaits*>(this), this, this};
  }
  xa::Markers& markers() override { return steps_; }
  xa::KeyTable& keys() override { return keys_; }
  std::vector<std::string> schema() const override { return {steps_.definition()}; }
  void set_options(const xa::BranchOptions& options) override { options_ = options; }

  const TableSql& table_sql;

 protected:
  const xa::BranchOptions& options() const { return options_; }
  xa::Capabilities with_isolation(xa::CommitOrder& order, xa::Snapshots& snapshots, xa::Backups& backups) {
    xa::Capabilities all = SqlSession::capabilities();
    std::tie(all.commit_order, all.snapshots, all.backups) = std::tuple(&order, &snapshots, &backups);
    return all;
  }

 private:
  StepTable steps_{*this};
  rm::KeyTable keys_{*this};
  xa::BranchOptions options_;
};

}  // namespace flextx::rm
