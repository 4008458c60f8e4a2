#pragma once

#include <array>
#include <mutex>

#include "tm/log/directory.hpp"
#include "tm/log/format.hpp"
#include "tm/log/plan_store.hpp"

namespace flextx::tm {

// Plans in a log directory. A plan stays in the journal in which it began, and that file passes from one
// process to the next. Each key is a file in a directory of its own. The summaries of an hour share a file.
class DirectoryPlans final : public PlanStore {
 public:
  DirectoryPlans(Directory& directory, base::Clock& clock, const format::Header& ids, std::size_t capacity);

  std::shared_ptr<Journal> journal(JournalKind kind) override {
    return own_.at(static_cast<std::size_t>(kind));
  }

  std::vector<std::string> orphans() override;
  std::optional<Adoption> adopt(const std::string& orphan,
                                const std::function<bool(const Uuid&, const StoredPlans&)>& wanted) override;
  bool can_adopt() override;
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
  std::unique_ptr<base::File> open_if_orphaned(const std::string& stem);
  StoredPlans read_journals(const std::vector<std::string>& stems, const std::optional<TransactionId>& only);
  base::Path claim_path(std::string_view key) const;
  std::optional<std::pair<std::string, IdempotencyRecord>> read_claim(const base::Path& path);

  Directory& directory_;
  Directory keys_;
  base::Clock& clock_;
  const format::Header ids_;
  const std::size_t capacity_;
  std::array<std::shared_ptr<Journal>, 2> own_;

  std::mutex mutex_;
  std::map<std::string, std::weak_ptr<Journal>> adopted_;  // by their stems
};

}  // namespace flextx::tm
