#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "tm/log/plan_store.hpp"
#include "tm/protocol/branch.hpp"
#include "tm/protocol/caption.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm {

// A branch that ended against its transaction's decision, or may have. Kept until an operator forgets it.
struct Heuristic {
  TransactionId transaction;
  std::string resource;
  Outcome outcome = Outcome::hazard;
  std::string detail;
  // An operator has forced a decision, and the detail says who and which. Each branch then has a record.
  bool is_forced = false;
  std::vector<CommitRecord::Finished> others;  // the transaction's other branches, as the decision ends them
  Caption caption;

  std::string name() const { return to_text(transaction).append(1, '.').append(resource); }
  bool operator==(const Heuristic&) const = default;
};

struct WriteResult {
  Durability durability;
  std::string error;
};

// While the processors are busy, a log directory yields them for up to this long before a sync. More commits
// then share the sync, and go on to the servers together, where they share syncs too.
inline constexpr base::Duration time_to_gather(3);

using CommitRecords = std::map<TransactionId, CommitRecord>;

// Holds new decisions back while a snapshot opens. It falls with this object, or when its lease runs out.
class Barrier {
 public:
  virtual ~Barrier() = default;
  // False if a decision may have slipped past since the last call. Throws std::runtime_error if it has
  // fallen.
  virtual bool renew() = 0;
};

// Which of a manager's incarnations are alive. Thread-safe. Methods throw std::runtime_error unless they say
// otherwise.
class Liveness {
 public:
  virtual ~Liveness() = default;

  // In a table log, a process that has been cut off and taken for dead goes on as a new incarnation.
  virtual Uuid incarnation() const = 0;
  // Shows this incarnation to be alive. It must come before the incarnation's first prepare, or others would
  // abort its branches.
  virtual void begin_incarnation() = 0;
  // A log that can be cut off needs this a few times a second. True if it has seen new work for recovery.
  // Never throws.
  virtual bool keep_alive() { return false; }
  // The incarnations that keep_alive() has lately found alive, or nothing if it has not seen the log. That is
  // a hint, and no ground for a decision. Does no I/O.
  virtual std::optional<std::set<Uuid>> seen_alive() { return std::nullopt; }
  // Before each transaction's first prepare. Throws if that incarnation can decide nothing.
  virtual void require_incarnation(const Uuid& /*incarnation*/) {}
  // After a plan's step has prepared. Throws if others may have taken this incarnation for dead meanwhile.
  virtual void require_sign_of_life() = 0;
  // Whether others may be finishing the branches of one of this process's incarnations. Never throws.
  virtual bool may_be_fenced(const Uuid& /*incarnation*/) { return false; }

  // For each live incarnation that can log no more until its process restarts, a message that says so.
  virtual std::vector<std::string> stopped_incarnations() { return {}; }
  // Dead or alive. What read() gives for a live one may be neither durable nor up to date.
  virtual std::vector<Uuid> other_incarnations() = 0;
  // The other incarnations that seem to have ended and left something behind. Any number of recoverers may
  // work on them at once.
  virtual std::vector<Uuid> dead_incarnations() = 0;
  // Makes sure that the incarnation can decide no more, and that what it has decided is durable. Recovery
  // must call this before it reads. False if the incarnation is alive after all.
  virtual bool fence(const Uuid& incarnation) = 0;
};

// Small records that any process may write, each under a kind and a name of flextx's own choosing. They are
// durable on return. Thread-safe. Methods throw std::runtime_error.
class NoteStore {
 public:
  virtual ~NoteStore() = default;

  virtual void put_note(std::string_view kind, const std::string& name, std::string_view bytes) = 0;
  // False if there is one of that name, which stays as it is.
  virtual bool add_note(std::string_view kind, const std::string& name, std::string_view bytes) = 0;
  virtual std::map<std::string, std::string> notes(std::string_view kind, std::string_view name_prefix) = 0;
  virtual void erase_note(std::string_view kind, const std::string& name) = 0;
};

// Where a manager's incarnations keep their commit decisions. Thread-safe. Methods throw std::runtime_error
// unless they say otherwise.
class DecisionLog : public Liveness, public NoteStore {
 public:
  // Random, and made with the log, so that a replaced log is not mistaken for one without decisions.
  virtual Uuid id() const = 0;
  // The resource that holds the log. Empty for a directory.
  virtual const std::string& host() const = 0;
  // Whether a live process can lose the log for a while, and be taken for dead meanwhile.
  bool can_be_cut_off() const { return !host().empty(); }
  // Whether every host of the manager uses this one log. Otherwise each may have a directory of its own.
  bool spans_hosts() const { return !host().empty(); }

  // This process as an operator is to find it. It is logged when an incarnation begins. Does no I/O.
  virtual const std::string& origin() const = 0;
  // Empty if the incarnation is retired, or has logged none.
  virtual std::string origin_of(const Uuid& incarnation) = 0;

  // Lists the prepared branches of the host, on a connection that the log keeps open anyway.
  virtual std::vector<xa::Xid> scan_host() { return {}; }

  // Makes a commit record durable. Never throws. Concurrent calls share a sync. A directory takes no more
  // once a sync has failed.
  virtual WriteResult force(const Uuid& incarnation, const CommitRecord& commit_record) = 0;
  // Instead of force(): adds the decision to a branch on the host, whose one-phase commit must come next.
  virtual void attach(const Uuid& incarnation, const CommitRecord& commit_record,
                      xa::SqlDatabase& branch) = 0;
  // After force() or attach() has gone unanswered: makes the outcome final, and tells it. Unknown if only the
  // recovery of a dead incarnation can.
  virtual Durability settle(const TransactionId& transaction) = 0;
  // Every branch of the decision is known to be finished. Does no I/O; losing this in a crash is harmless.
  virtual void drop(const TransactionId& transaction) = 0;
  // Whether it has made all drops durable. Never throws.
  virtual bool flush() = 0;

  // What a dead incarnation left undelivered. Throws if its records are damaged.
  virtual std::vector<CommitRecord> read(const Uuid& incarnation) = 0;
  // The same for every incarnation, dead or alive. It holds only for as long as a barrier does.
  virtual CommitRecords read_all() = 0;
  // One at a time. Null if that is up to the host, by xa::Snapshots.
  virtual std::unique_ptr<Barrier> raise_barrier() { return nullptr; }
  // For a decision that was there: false if it has been dropped since.
  virtual bool has(const TransactionId& transaction) = 0;
  // Reduces a dead incarnation to these decisions. With none, the incarnation is retired.
  virtual void retain(const Uuid& incarnation, const std::vector<CommitRecord>& decisions) = 0;
  // False if the incarnation used another copy of this log, which alone may have its decisions.
  virtual bool used_this_copy(const Uuid& incarnation) const = 0;
  // Whether the incarnation has ended and all its decisions have been delivered.
  virtual bool is_retired(const Uuid& incarnation) = 0;
  // Makes durable the retirements that have been seen.
  virtual void sync() = 0;

  // Durable on return. A second record of the same branch replaces the first.
  virtual void record(const Heuristic& heuristic) = 0;
  // One whose record is damaged is there too, as a hazard.
  virtual std::vector<Heuristic> heuristics() = 0;
  virtual void forget(const Heuristic& heuristic) = 0;

  virtual PlanStore& plans() = 0;
};

}  // namespace flextx::tm
