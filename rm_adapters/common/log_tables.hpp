#pragma once

#include <array>
#include <cstdint>

#include "rm_adapters/common/own_table.hpp"
#include "xa/tables.hpp"

namespace flextx::rm {

// The table log in SQL. Each engine adds its own kind of lock for an incarnation.
//
// An incarnation's lock is only ever taken under the lock on its row, and only while the column `seized` says
// that it has not been fenced. Whoever fences it writes the row and then finds the lock free. So an
// incarnation that has been fenced is never held again.
class LogTables : public xa::LogTables {
 public:
  explicit LogTables(SqlSession& database);

  // When the connection has ended.
  virtual void forget_connection() { held_.clear(); }

  std::vector<std::string> schema() const override { return {log_.definition(), incarnations_.definition()}; }
  bool holds_incarnation() override { return !held_.empty() && is_connected(); }
  std::vector<Record> list(const std::string& prefix, std::size_t limit) override;

  bool exist() override { return log_.exists() && incarnations_.exists(); }
  void require() override;
  std::vector<Incarnation> incarnations(const std::string& prefix) override;
  bool is_held(const std::string& incarnation) override {
    return look_at(std::array{lock_of(incarnation)}).front();
  }

  std::optional<std::string> lock(const std::string& key) override;
  void add(const Record& record) override { insert({&record, 1}); }
  void add_as(const std::string& incarnation, std::span<const Record> records) override;
  void update(const Record& record) override;
  bool erase(std::span<const std::string> keys) override;
  void erase_all(const std::string& prefix) override;

  void enrol(const std::string& incarnation) override;
  bool hold(const std::string& incarnation) override;
  bool fence(const std::string& incarnation) override;
  void retire(const std::string& incarnation) override;

  // The number of an incarnation's lock. It is even.
  static std::int64_t lock_of(const std::string& incarnation);
  OwnTable& log() { return log_; }
  OwnTable& incarnation_table() { return incarnations_; }

 protected:
  virtual bool is_connected() = 0;
  virtual void take(std::int64_t lock) = 0;
  virtual void release(std::int64_t lock) = 0;
  virtual std::vector<bool> are_held(std::span<const std::int64_t> locks) = 0;
  // For an engine on which add_as() does not lock the incarnation's row.
  virtual void await_additions(std::int64_t /*lock*/) {}

  // A census in one statement. `probe` gives two SQL expressions: a number that is zero if the server takes
  // writes, and a text with a digit for each lock, which is 1 if the lock is free.
  using Probe = std::string (*)(std::span<const std::int64_t> locks);
  Census census_by(Probe probe, const std::string& incarnation_prefix, const std::string& record_prefix);
  static std::vector<bool> to_held(std::string_view digits);

  SqlSession& database() const { return database_; }

 private:
  std::vector<bool> look_at(std::span<const std::int64_t> locks);
  void insert(std::span<const Record> records);

  SqlSession& database_;
  const std::string body_;  // the name of that column
  OwnTable log_;
  OwnTable incarnations_;
  std::string held_;
  std::vector<std::int64_t> counted_locks_;  // of the incarnations in the last census
};

// Why an addition in the name of an incarnation has failed.
inline constexpr const char* fenced_incarnation =
    "this process lost its connection to the log, and others may have taken it for dead";

}  // namespace flextx::rm
