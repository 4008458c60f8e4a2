// The part of the log that keeps plans.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "tm/protocol/identity.hpp"
#include "xa/tables.hpp"

namespace flextx::tm {

// A plan is stored as numbered slots, each of which is replaced whole. So its size follows its steps, and not
// how often they were tried.
using Slots = std::map<std::uint32_t, std::string>;
using StoredPlans = std::map<TransactionId, Slots>;

using Hour = std::chrono::sys_time<std::chrono::hours>;

// What is kept of a finished plan for an operator to look up. A crash of the host may lose it.
struct StoredSummary {
  TransactionId plan;
  Hour hour;  // in which it ended
  std::string bytes;
};

// Plans that only this process may run, for as long as this object lives. Thread-safe.
class Journal {
 public:
  using Position = std::uint64_t;

  virtual ~Journal() = default;

  // put() and erase() do no I/O. A crash keeps all of a call or none, and none without the calls before it.
  virtual Position put(const TransactionId& plan, Slots slots) = 0;
  virtual Position erase(const TransactionId& plan) = 0;
  // The summary goes out with the erasure, at no further sync, and is lost if that write fails.
  virtual Position erase_leaving(StoredSummary summary) = 0;
  // Makes the calls up to that one durable. Concurrent calls share a sync. It throws std::runtime_error if
  // they may or may not be, and can then be tried again.
  virtual void sync(Position position) = 0;
  // The same, for a plan that no caller waits for. While others sync, it gives them a moment to do its work.
  virtual void sync_at_leisure(Position position) = 0;

  // In a table log, a process that has been cut off can lose its journals. Does no I/O.
  virtual bool is_lost() const = 0;
  // Throws std::runtime_error unless nobody else has the journal at this moment. A step asks between adding
  // its marker and committing, so whoever takes over later will find the marker or wait for it.
  virtual void require_ownership() = 0;
  // The same for a step in the log's own database, whose one-phase commit may ask instead, and fail.
  virtual void require_ownership_at_commit(xa::LogTables& branch) = 0;
};

// What is kept under a caller's key.
struct IdempotencyRecord {
  TransactionId plan;
  std::string digest;                   // of the plan and its parameters
  std::string report;                   // empty until there is something to tell
  std::optional<base::Moment> expires;  // none while the plan is unfinished
};

// Thread-safe. Methods throw std::runtime_error.
class PlanStore {
 public:
  struct Adoption {
    std::shared_ptr<Journal> journal;
    StoredPlans plans;
  };

  // A journal changes hands whole, so plans that any process can finish are kept apart from those with code.
  enum class JournalKind { sql, code };

  virtual ~PlanStore() = default;

  // This incarnation's own. Does no I/O.
  virtual std::shared_ptr<Journal> journal(JournalKind kind) = 0;

  // For a log whose host has one writer at a time: adds a journal with this plan alone, and no owner, to a
  // branch on the host. The journal has the plan's id for its name.
  virtual void attach(const TransactionId& /*plan*/, const Slots& /*slots*/, xa::LogTables& /*branch*/) {
    throw std::logic_error("the log has no host");
  }

  // Names the journals that nobody owns, quickly.
  virtual std::vector<std::string> orphans() = 0;
  // Takes one over, unless another process has, or `wanted` says no. Its plans are durable on return.
  virtual std::optional<Adoption> adopt(
      const std::string& orphan,
      const std::function<bool(const Uuid& incarnation, const StoredPlans&)>& wanted) = 0;
  // False while this process has adopted as many journals as it can keep open.
  virtual bool can_adopt() { return true; }
  // The plans in every journal. What a process that has ended did not leave here can never turn up.
  virtual StoredPlans read_all() = 0;
  virtual StoredPlans read_one_journal(const std::string& name) = 0;
  // What read_all() would have for that plan, at much less cost.
  virtual std::optional<Slots> read(const TransactionId& plan) = 0;

  // A claim that find_claim() or claim() returns is durable.
  virtual std::optional<IdempotencyRecord> find_claim(const std::string& key) = 0;
  // Stores the claim unless the key has one. Returns the one that it has then.
  virtual IdempotencyRecord claim(const std::string& key, const IdempotencyRecord& claim) = 0;
  // By the plan that holds the key. Durable on return.
  virtual void update_claim(const std::string& key, const IdempotencyRecord& claim) = 0;
  virtual void expire_claims(base::Moment now) = 0;

  // The bytes of the summaries of the plans that ended in that hour.
  virtual std::vector<std::string> summaries(Hour hour) = 0;
  // Removes those of earlier hours, or as many as is quick. True if there may be more.
  virtual bool expire_summaries(Hour first_kept) = 0;

  // For a backup, and for the new log that is made from it.
  using Claims = std::map<std::string, IdempotencyRecord>;
  // Quick. What it returns reads the claims that there are now, or that a snapshot of the log's host has.
  virtual std::function<Claims()> note_claims(xa::LogTables* snapshot) = 0;
  virtual void restore_claims(const Claims& claims) = 0;
};

}  // namespace flextx::tm
