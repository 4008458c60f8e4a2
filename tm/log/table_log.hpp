#pragma once

#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>

#include "tm/log/decision_log.hpp"
#include "tm/log/table_liveness.hpp"
#include "tm/log/table_plans.hpp"

namespace flextx::tm {

// Writes the decisions of a table log that have no commit to ride on, and deletes those that are delivered,
// both in batches. Thread-safe.
class TableWriter {
 public:
  TableWriter(LogDatabase& database, LivenessLock& liveness_lock, base::Clock& clock)
      : database_(database), liveness_lock_(liveness_lock), clock_(clock), flushing_(clock) {}

  WriteResult force(const Uuid& incarnation, xa::LogTables::Record record);
  void drop(std::string key);
  bool flush();

 private:
  struct Batch {
    Uuid incarnation;
    std::vector<xa::LogTables::Record> decisions;
    std::optional<WriteResult> result;
    std::condition_variable changed;  // it has a result, or its turn has come
  };

  WriteResult write(const Batch& batch);

  LogDatabase& database_;
  LivenessLock& liveness_lock_;
  base::Clock& clock_;
  base::IoMutex flushing_;

  std::mutex mutex_;
  std::deque<std::shared_ptr<Batch>> waiting_;
  bool writing_ = false;
  std::vector<std::string> dropped_;
};

// The decision log as rows in one of the resources, for any number of hosts. A decision is a row that is
// added in the name of its incarnation, so once an incarnation has been fenced its rows are all the decisions
// that it will ever have.
class TableLog : public DecisionLog {
 public:
  struct Options {
    ResourceSettings resource;
    xa::Limits limits;
    std::string manager;
    std::function<Uuid()> new_uuid = new_incarnation;
    base::Duration grace = std::chrono::seconds(1);
    std::size_t journal_capacity = std::size_t{1024} * 1024;
    std::string origin;
  };

  // Creates the tables and the log's identity if they are missing.
  TableLog(base::Clock& clock, const Options& options);
  // Retires the incarnation if it leaves no decision behind.
  ~TableLog() override;

  // Creates nothing. Throws std::runtime_error.
  static bool exists(const Options& options);
  // The identity of the manager's log in these tables, if it has one with work that nobody attends to.
  static std::optional<Uuid> find_abandoned(xa::LogTables& tables, const std::string& manager);

  Uuid id() const override { return id_; }
  Uuid incarnation() const override { return liveness_lock_.incarnation(); }
  const std::string& host() const override { return database_.name(); }
  const std::string& origin() const override { return origin_; }
  std::string origin_of(const Uuid& incarnation) override;
  std::vector<xa::Xid> scan_host() override { return database_.scan(); }

  void begin_incarnation() override;
  bool keep_alive() override;
  std::optional<std::set<Uuid>> seen_alive() override { return heartbeat_.seen_alive(); }
  void require_incarnation(const Uuid& incarnation) override { liveness_lock_.require(incarnation); }
  WriteResult force(const Uuid& incarnation, const CommitRecord& commit_record) override;
  void attach(const Uuid& incarnation, const CommitRecord& commit_record, xa::SqlDatabase& branch) override;
  Durability settle(const TransactionId& transaction) override;
  // The plan's journal is written in the incarnation's name.
  void require_sign_of_life() override {}
  bool may_be_fenced(const Uuid& incarnation) override;
  void drop(const TransactionId& transaction) override { writer_.drop(decision_key(transaction)); }
  bool flush() override { return writer_.flush(); }

  std::vector<Uuid> other_incarnations() override;
  std::vector<Uuid> dead_incarnations() override { return failure_detector_.take(incarnation()).dead; }
  bool fence(const Uuid& incarnation) override;
  std::vector<CommitRecord> read(const Uuid& incarnation) override;
  CommitRecords read_all() override;
  bool has(const TransactionId& transaction) override;
  void retain(const Uuid& incarnation, const std::vector<CommitRecord>& decisions) override;
  bool used_this_copy(const Uuid& /*incarnation*/) const override { return true; }
  bool is_retired(const Uuid& incarnation) override;
  void sync() override;

  void record(const Heuristic& heuristic) override;
  std::vector<Heuristic> heuristics() override;
  void forget(const Heuristic& heuristic) override;

  void put_note(std::string_view kind, const std::string& name, std::string_view bytes) override;
  bool add_note(std::string_view kind, const std::string& name, std::string_view bytes) override;
  std::map<std::string, std::string> notes(std::string_view kind, std::string_view name_prefix) override;
  void erase_note(std::string_view kind, const std::string& name) override;

  PlanStore& plans() override { return *plans_; }

 private:
  using Record = xa::LogTables::Record;
  enum class IfPresent { keep, replace };

  std::string decision_key(const TransactionId& transaction) const;
  // False if the row was kept.
  bool write(const Record& record, IfPresent if_present);
  Record to_record(const Uuid& incarnation, const CommitRecord& commit_record) const;
  std::optional<Uuid> read_identity();
  Uuid establish_identity(const Uuid& id_if_new);
  void require_identity();
  std::vector<std::string> origins_to_retire_with(const Uuid& incarnation);

  LogDatabase database_;
  const std::string origin_;
  const Uuid id_;
  LivenessLock liveness_lock_;
  FailureDetector failure_detector_;
  Heartbeat heartbeat_;
  TableWriter writer_;
  std::optional<TablePlans> plans_;
};

}  // namespace flextx::tm
