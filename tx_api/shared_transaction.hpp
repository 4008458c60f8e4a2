#pragma once

#include <atomic>
#include <flextx/core.hpp>
#include <mutex>
#include <thread>

#include "base/process.hpp"
#include "tm/engine/engine.hpp"
#include "tm/remote/subordinates.hpp"
#include "tm/runtime/transaction.hpp"
#include "tx_api/errors.hpp"

namespace flextx::api {

// A transaction's top level or one of its children. It outlives the transaction, to tell how that ended.
struct Level {
  const std::weak_ptr<SharedTransaction> shared;
  const std::shared_ptr<Level> parent;
  const std::size_t depth;
  const tm::TransactionId id;
  const std::size_t number;  // among the children of its top level
  std::atomic<ots::Status> status = ots::Status::active;
};

// A transaction as TX, the C++ API, OTS and the gateway share it. Thread-safe, for the sake of OTS's handles.
// Methods throw Error.
class SharedTransaction : public std::enable_shared_from_this<SharedTransaction> {
 public:
  struct Result : tm::Transaction::Result {
    bool is_retryable = false;
    tm::TransactionId id;
    bool would_have_committed = false;  // but for rehearse_commit()
  };

  // The sole use of a transaction that is still at work.
  class Locked {
   public:
    tm::Transaction* operator->() const { return transaction_; }
    tm::Transaction& operator*() const { return *transaction_; }

   private:
    friend class SharedTransaction;
    explicit Locked(SharedTransaction& shared)
        : lock_(shared.mutex_), transaction_(shared.transaction_.get()) {}

    std::unique_lock<std::recursive_mutex> lock_;
    tm::Transaction* transaction_;
  };

  static std::shared_ptr<SharedTransaction> begin(std::shared_ptr<tm::Engine> engine, base::Duration timeout,
                                                  const TransactionOptions& options = {});
  // A snapshot starts all its branches at once. Without connections, it borrows them.
  static std::shared_ptr<SharedTransaction> begin_snapshot(
      std::shared_ptr<tm::Engine> engine, base::Duration timeout, const TransactionOptions& options,
      std::vector<std::shared_ptr<tm::RmConnection>> connections = {});
  static std::shared_ptr<SharedTransaction> join(std::shared_ptr<tm::Engine> engine, std::string_view token);
  static std::shared_ptr<SharedTransaction> take_up(std::shared_ptr<tm::Engine> engine,
                                                    std::shared_ptr<tm::Transaction> transaction);

  ~SharedTransaction() { abandon(top()); }

  bool is_inherited() const { return birthplace_.inherited(); }
  // It has ended, or has gone back to wait for its superior.
  bool is_over() const { return is_over_; }
  // How it went, once it is over.
  bool was_cancelled() const { return was_cancelled_; }
  bool had_conflict() const { return had_conflict_; }
  // Who had last written the row of its key when it began.
  const std::string& key_writer() const { return key_writer_; }

  const Level& top() const { return *top_; }
  std::shared_ptr<Level> innermost();
  std::weak_ptr<tm::Engine> engine();
  // Throws ots::Inactive if that level has ended.
  Locked lock_level(const Level& level);
  // For work in it, which a child that is open rules out.
  Locked lock_innermost(const Level& level);
  // Never waits. False if it is in use.
  bool is_rollback_only(const Level& level);
  // Lets go of that when it is over.
  void keep(std::shared_ptr<void> lease) { lease_ = std::move(lease); }

  // A resource joins on first use. These throw StatementError if it cannot.
  tm::RmConnection& enlist(const Level& level, std::string_view resource, std::string_view kind = {});
  tm::RmConnection& built_in(const Level& level, std::string_view resource, std::string_view kind);
  void adopt(const Level& level, std::string_view resource, std::string_view kind, void* handle);
  flextx::Result execute(const Level& level, std::string_view resource, std::string_view sql,
                         const Parameters& parameters, const RowHandler* on_row = nullptr);
  void enlist(std::span<const std::shared_ptr<tm::RmConnection>> connections);

  std::shared_ptr<Level> begin_child(const Level& parent);
  // Throws AlreadyCommitted once it has rolled back for that reason.
  Result commit(const Level& level, tm::Transaction::Return when);
  // Takes the top level as far towards a commit as it can come back from, and then rolls it back.
  Result rehearse_commit();
  Result rollback(const Level& level);
  // From any thread. It never waits for the one that works on the transaction.
  bool cancel();
  // Rolls it back if it is still open. If that cannot be done now, the top level can only roll back.
  void abandon(const Level& level) noexcept;

  std::string call(const Level& level, const std::string& peer, bool is_last);
  // After a refusal, the level can only roll back.
  base::Refusal end_call(const Level& level, const std::string& peer, std::string_view reply);
  std::pair<std::string, tm::remote::Answer> reply(const Level& level);
  // For the gateway: leaves the transaction to its superior.
  void release();

  // Whether it is some thread's current transaction. These throw ots::InvalidControl.
  void attach();
  void detach();
  void require_not_elsewhere();
  // Whether it has ever been, so that its program works on the thread's handles.
  bool serves_threads() const { return serves_threads_; }
  bool is_tied_to_thread() const { return tied_to_.has_value(); }

 private:
  SharedTransaction(std::shared_ptr<tm::Engine> engine, std::shared_ptr<tm::Transaction> transaction)
      : engine_(std::move(engine)), transaction_(std::move(transaction)), cancellable_(transaction_.get()) {}

  Locked lock_to_end(const Level& level);
  void require_own_thread() const;
  std::shared_ptr<Level> open_level(tm::Transaction& transaction);
  std::shared_ptr<Level> level_at(std::size_t depth) const;
  Result after_ending(std::size_t depth, tm::Transaction::Result ended);
  void require_no_stream(std::string_view resource = {}) const;
  void refuse_cancellation();
  void let_go();

  const base::Birthplace birthplace_;
  std::recursive_mutex mutex_;
  std::shared_ptr<tm::Engine> engine_;
  std::shared_ptr<void> lease_;
  std::shared_ptr<tm::Transaction> transaction_;
  std::mutex cancel_mutex_;
  tm::Transaction* cancellable_;  // until it begins to end
  std::optional<std::string> key_;
  std::string key_writer_;

  std::vector<std::string> streaming_;       // the resources whose rows a handler is being given
  std::optional<tm::remote::Message> call_;  // that it serves
  std::shared_ptr<Level> innermost_;
  Level* top_ = nullptr;
  std::size_t children_ = 0;
  bool was_cancelled_ = false;
  bool had_conflict_ = false;
  bool is_ending_child_ = false;
  std::atomic<bool> serves_threads_ = false;
  std::atomic<bool> is_over_ = false;
  std::optional<std::thread::id> tied_to_;  // by a foreign switch
  std::optional<std::thread::id> attached_to_;
};

// Throws Error, naming the resources that there are, if none has that name. Likewise if `kind` is given and
// is not the name of its switch.
tm::Resource& find_resource(tm::Coordinator& coordinator, std::string_view name, std::string_view kind = {});
void require_adoptable(const tm::Resource& resource);

// Throws what a commit that ended so has to throw.
void throw_unless_committed(const SharedTransaction::Result& result);
void throw_unless_rolled_back(const SharedTransaction::Result& result);
ots::Status to_status(tm::Outcome outcome);

}  // namespace flextx::api
