#pragma once

#include <array>
#include <mutex>
#include <set>

#include "tm/log/plan_store.hpp"
#include "tm/log/table_liveness.hpp"

namespace flextx::tm {

// Plans in a table log. A journal is a row that names its owner, and a row for each write. Each key is a row
// too, with a second that sorts it by its expiry. A finished plan leaves a row with its summary.
class TablePlans final : public PlanStore {
 public:
  struct Surroundings {
    LogDatabase& database;
    LivenessLock& liveness_lock;
    FailureDetector& failure_detector;
    base::Clock& clock;
    Uuid log;
    std::size_t journal_capacity;
  };

  explicit TablePlans(const Surroundings& surroundings) : with_(surroundings) {}

  std::shared_ptr<Journal> journal(JournalKind kind) override;
  void attach(const TransactionId& plan, const Slots& slots, xa::LogTables& branch) override;

  std::vector<std::string> orphans() override;
  std::optional<Adoption> adopt(const std::string& orphan,
                                const std::function<bool(const Uuid&, const StoredPlans&)>& wanted) override;
  StoredPlans read_all() override;
  StoredPlans read_one_journal(const std::string& name) override;
  std::optional<Slots> read(const TransactionId& plan) override;

  std::optional<IdempotencyRecord> find_claim(const std::string& key) override;
  IdempotencyRecord claim(const std::string& key, const IdempotencyRecord& claim) override;
  void update_claim(const std::string& key, const IdempotencyRecord& claim) override;
  void expire_claims(base::Moment now) override;
  std::vector<std::string> summaries(Hour hour) override;
  bool expire_summaries(Hour first_kept) override;
  std::function<Claims()> note_claims(xa::LogTables* snapshot) override;
  void restore_claims(const Claims& claims) override;

 private:
  class Rows;

  // A journal's name, and the incarnation that has it open. One that is lost may stay open for long.
  using Opening = std::pair<std::string, Uuid>;

  bool is_open(const Opening& opening);
  std::string claim_key(const std::string& key) const;
  std::string expiry_key(const std::string& key, base::Moment expires) const;

  const Surroundings with_;

  std::mutex open_mutex_;
  std::multiset<Opening> open_;

  std::mutex mutex_;
  base::Moment next_expiry_{};
  Uuid own_incarnation_{};
  std::array<std::shared_ptr<Journal>, 2> own_;
};

}  // namespace flextx::tm
