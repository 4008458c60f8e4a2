#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "base/clock.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/log/decision_writer.hpp"
#include "tm/log/directory.hpp"
#include "tm/log/directory_plans.hpp"

namespace flextx::tm {

// The decision log of the processes on one host: a file for each incarnation, locked for as long as the
// incarnation lives. A decision never moves to another incarnation's file, so an incarnation without a file
// has no decision left.
class DirectoryLog : public DecisionLog {
 public:
  struct Options {
    base::Path directory;
    std::string manager;
    Uuid incarnation = new_incarnation();  // its first bytes give way to the directory's fingerprint
    Uuid id_if_new = random_uuid();
    std::size_t file_capacity = std::size_t{256} * 1024;
    std::string process = "a process";  // as an operator is to find it
    std::string origin;
  };

  // Creates the directory and the log's identity if they are missing.
  DirectoryLog(base::FileSystem& files, base::Clock& clock, const Options& options);
  ~DirectoryLog() override;

  Uuid id() const override { return id_; }
  Uuid incarnation() const override { return incarnation_; }
  const std::string& host() const override { return no_host_; }
  const std::string& origin() const override { return options_.origin; }
  std::string origin_of(const Uuid& incarnation) override;

  void begin_incarnation() override;
  WriteResult force(const Uuid& incarnation, const CommitRecord& commit_record) override;
  void attach(const Uuid& /*incarnation*/, const CommitRecord& /*commit_record*/,
              xa::SqlDatabase& /*branch*/) override {
    throw std::logic_error("a log directory has no last participant");
  }
  Durability settle(const TransactionId& transaction) override {
    return writer_->settle(transaction.sequence);
  }
  void require_sign_of_life() override { writer_->require_sign_of_life(); }
  void drop(const TransactionId& transaction) override { writer_->drop(transaction.sequence); }
  bool flush() override;

  std::vector<std::string> stopped_incarnations() override;
  std::vector<Uuid> other_incarnations() override;
  std::vector<Uuid> dead_incarnations() override;
  bool fence(const Uuid& incarnation) override;
  std::vector<CommitRecord> read(const Uuid& incarnation) override;
  CommitRecords read_all() override;
  std::unique_ptr<Barrier> raise_barrier() override;
  bool has(const TransactionId& transaction) override;
  void retain(const Uuid& incarnation, const std::vector<CommitRecord>& decisions) override;
  bool used_this_copy(const Uuid& incarnation) const override;
  bool is_retired(const Uuid& incarnation) override;
  void sync() override { directory_.sync(); }

  void record(const Heuristic& heuristic) override;
  std::vector<Heuristic> heuristics() override;
  void forget(const Heuristic& heuristic) override;

  void put_note(std::string_view kind, const std::string& name, std::string_view bytes) override;
  bool add_note(std::string_view kind, const std::string& name, std::string_view bytes) override;
  std::map<std::string, std::string> notes(std::string_view kind, std::string_view name_prefix) override;
  void erase_note(std::string_view kind, const std::string& name) override;

  PlanStore& plans() override { return plans_; }

 private:
  base::Path incarnation_path(const Uuid& incarnation) const;
  template <class Take>
  void read_files(std::string_view kind, std::string_view stem_prefix, Take take);

  std::optional<Uuid> read_identity() const;
  Uuid establish_identity();
  Uuid mark_with_place(Uuid incarnation) const;
  std::unique_ptr<base::File> open_incarnation(const Uuid& incarnation);
  std::optional<std::string> own_stoppage();
  void give_notice_if_stopped();

  base::Clock& clock_;
  const Options options_;
  const std::string no_host_;
  Directory directory_;
  const Uuid id_;
  const Uuid incarnation_;
  std::unique_ptr<DecisionWriter> writer_;
  DirectoryPlans plans_;
  std::atomic_flag is_giving_notice_;  // or has given it
  Directory::Draft notice_;
  std::unique_ptr<base::DirectoryWatch> watch_;  // kept from the first barrier on, as it is slow to close
};

}  // namespace flextx::tm
