// The interfaces of the CORBA Object Transaction Service, in plain C++. They work on the same transactions as
// the TX calls do.
#pragma once

#include <flextx/export.h>

#include <chrono>
#include <flextx/errors.hpp>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

namespace flextx::api {
struct Access;
struct Level;
class SharedTransaction;
}  // namespace flextx::api

namespace flextx::ots {

enum class Status {
  no_transaction,
  active,
  marked_rollback,
  provisional,  // a child that has committed, and follows its parent
  in_doubt,     // it is ending, or waits for its superior
  committed,
  rolled_back,
  unknown,  // mixed, or not known
};

enum class Vote { commit, rollback, read_only };

class FLEXTX_API NoTransaction : public Error {
 public:
  using Error::Error;
};

// The transaction has ended, or has begun to.
class FLEXTX_API Inactive : public Error {
 public:
  using Error::Error;
};

class FLEXTX_API NotSubtransaction : public Error {
 public:
  using Error::Error;
};

// The transaction cannot be used on this thread.
class FLEXTX_API InvalidControl : public Error {
 public:
  using Error::Error;
};

// A commit throws the first two. A Resource throws any of the four if it has ended on its own.
class FLEXTX_API HeuristicMixed : public OutcomeUnknown {
 public:
  using OutcomeUnknown::OutcomeUnknown;
};

class FLEXTX_API HeuristicHazard : public OutcomeUnknown {
 public:
  using OutcomeUnknown::OutcomeUnknown;
};

class FLEXTX_API HeuristicCommit : public Error {
 public:
  using Error::Error;
};

class FLEXTX_API HeuristicRollback : public Error {
 public:
  using Error::Error;
};

class Coordinator;

// An application's own part in one transaction. Its methods may be called from any thread, and fail by
// throwing a std::exception. They must not begin or end transactions.
class FLEXTX_API Resource {
 public:
  virtual ~Resource() = default;

  // Before it votes to commit, it stores its work durably under the key that it got when it was registered.
  virtual Vote prepare() = 0;
  // Once it has prepared, commit() and rollback() are tried again until they return. They must be harmless if
  // the work is gone.
  virtual void commit() = 0;
  virtual void rollback() = 0;
  // If it says so, the only writer gets commit_one_phase() instead of a vote and a log write. That must be
  // atomic by itself, and throws RolledBack to refuse.
  virtual bool has_one_phase() const { return false; }
  virtual void commit_one_phase();
  // After a heuristic outcome has been logged.
  virtual void forget() {}
};

class FLEXTX_API SubtransactionAwareResource : public Resource {
 public:
  virtual void commit_subtransaction(const Coordinator& parent) = 0;
  virtual void rollback_subtransaction() = 0;
};

// A volatile participant. It has no vote to keep, so it costs no log write, and a crash forgets it.
class FLEXTX_API Synchronization {
 public:
  virtual ~Synchronization() = default;

  // Only before a commit, which it prevents by throwing. It can still work in the transaction, unless that is
  // suspended or has been left to its superior.
  virtual void before_completion() {}
  virtual void after_completion(Status /*status*/) {}
};

// Returns the resources of one kind that are prepared and unfinished, by their keys: those of every process
// and host that shares the log. Recovery calls it from a thread of its own, also while transactions run.
using ResourceFactory = std::function<std::map<std::string, std::shared_ptr<Resource>>()>;

// For every manager in the process. Call it before tx_open or Manager, so that their recovery has it. A kind
// is a name of up to 56 letters, digits, _ and -. A null factory removes it.
FLEXTX_API void register_factory(const std::string& kind, ResourceFactory factory);

// A resource's way to learn the outcome.
class FLEXTX_API RecoveryCoordinator {
 public:
  // Unique, and fit for a file name.
  const std::string& key() const;
  // committed, rolled_back or in_doubt. It also hurries recovery along. Not for use in a callback from
  // flextx.
  Status replay_completion() const;

 private:
  friend struct api::Access;
  struct State;

  std::shared_ptr<const State> state_;
};

// A view of one transaction, which may be a child. It keeps nothing alive. Thread-safe, and a copy is cheap.
class FLEXTX_API Coordinator {
 public:
  Status get_status() const;
  // Its own if it has no parent.
  Status get_parent_status() const;
  Status get_top_level_status() const;
  std::string get_transaction_name() const;
  bool is_same_transaction(const Coordinator& other) const;
  // Whether they have the same top level.
  bool is_related_transaction(const Coordinator& other) const;

  // The rest throw Inactive. A resource that is registered in a child is rolled back with it, or else passes
  // to the parent.
  RecoveryCoordinator register_resource(const std::string& kind, std::shared_ptr<Resource> resource) const;
  // It hears of the end of this child, and of nothing else. Throws NotSubtransaction.
  void register_subtran_aware(const std::shared_ptr<SubtransactionAwareResource>& resource) const;
  // With the top level.
  void register_synchronization(std::shared_ptr<Synchronization> synchronization) const;
  void rollback_only(const std::string& reason = "") const;

 private:
  friend struct api::Access;

  std::shared_ptr<api::Level> level_;
};

// Ends a transaction that is suspended, or is the calling thread's. Else it throws InvalidControl or
// Inactive.
class FLEXTX_API Terminator {
 public:
  // Throws RolledBack, HeuristicMixed or HeuristicHazard. Without a report it returns once the decision is
  // logged.
  void commit(bool report_heuristics = true) const;
  void rollback() const;

 private:
  friend struct api::Access;

  std::shared_ptr<api::SharedTransaction> shared_;
  std::shared_ptr<api::Level> level_;
};

// A suspended transaction rolls back when its last Control is destroyed.
class FLEXTX_API Control {
 public:
  Terminator get_terminator() const { return terminator_; }
  Coordinator get_coordinator() const { return coordinator_; }

 private:
  friend struct api::Access;

  Terminator terminator_;
  Coordinator coordinator_;
};

// The calling thread's transaction, or its innermost open child.
class FLEXTX_API Current {
 public:
  // Calls tx_open if it has to. Inside a transaction, it begins a child.
  static void begin();
  // commit(), rollback() and rollback_only() throw NoTransaction.
  static void commit(bool report_heuristics = true);
  static void rollback();
  static void rollback_only(const std::string& reason = "");

  static Status get_status();
  // Empty without a transaction.
  static std::string get_transaction_name();
  static std::optional<Control> get_control();
  // For the transactions that this thread begins from now on. Zero is none.
  static void set_timeout(std::chrono::seconds timeout);

  // The transaction takes its connections with it, so ask for handles anew after suspend() or resume().
  static std::optional<Control> suspend();
  // On any thread that has no transaction. Throws InvalidControl.
  static void resume(const std::optional<Control>& control);
};

}  // namespace flextx::ots
