// The C++ API: a manager with pooled connections, scoped transactions, and plans. It needs no header of a
// database's client library.
#pragma once

#if __cplusplus < 202002L
#error "<flextx/core.hpp> needs -std=c++20"
#endif

#include <flextx/core.h>

#include <chrono>
#include <filesystem>
#include <flextx/batch.hpp>
#include <flextx/configuration.hpp>
#include <flextx/core/plan.hpp>
#include <flextx/errors.hpp>
#include <flextx/isolation.hpp>
#include <flextx/ots.hpp>
#include <flextx/value.hpp>
#include <future>
#include <memory>
#include <string>
#include <string_view>

namespace flextx {

enum class Call {
  more_may_follow,  // the callee keeps its work open, for further calls, until it is asked to vote
  last,             // its reply carries its vote, which saves a round trip
};

// NOLINTBEGIN(readability-redundant-member-init): without these, GCC warns of each member that is left out
struct TransactionOptions {
  std::optional<std::chrono::milliseconds> timeout{};  // instead of the configured one; zero is none
  Isolation isolation = Isolation::database_default;
  bool read_only = false;
  std::optional<std::string> key{};  // of two transactions with the same key, at most one commits
  std::string label{};               // for messages, and PostgreSQL's application_name
  std::map<std::string, Isolation, std::less<>> isolation_of{};  // by resource, instead of `isolation`
  std::vector<std::string> snapshot_of{};  // the resources of a snapshot; by default all that can have one
};
// NOLINTEND(readability-redundant-member-init)

// Rolls back unless it is committed. A resource joins on first use. For one thread at a time, except for id()
// and cancel().
class FLEXTX_API Transaction {
 public:
  Transaction(Transaction&& other) noexcept;
  Transaction& operator=(Transaction&& other) noexcept;
  ~Transaction();

  // Runs one statement, with each :name bound to its value. Throws StatementError, or a plain Error if the
  // statement was refused before it ran.
  Result execute(std::string_view resource, std::string_view sql, const Parameters& parameters = {});

  // The same, but each row goes to the handler and is not kept. Returns the row count. The handler may use
  // the transaction's other resources, and can stop the rows by throwing.
  std::int64_t stream(std::string_view resource, std::string_view sql, const Parameters& parameters,
                      const RowHandler& on_row);

  // Valid until the transaction ends.
  detail::PGconn* postgres(std::string_view resource);
  detail::MYSQL* mysql(std::string_view resource);
  sqlite3* sqlite(std::string_view resource);
  // Joins a resource with a foreign switch. That ties the transaction to the calling thread.
  void enlist(std::string_view resource);
  // Joins a resource, before its first use, on a connection of the application's own. That must be idle, lead
  // to the configured database, and outlive the transaction. Throws StatementError.
  void enlist(std::string_view resource, detail::PGconn* connection);
  void enlist(std::string_view resource, detail::MYSQL* connection);
  void enlist(std::string_view resource, sqlite3* connection);

  // The plan starts if, and only if, this transaction commits. Returns the plan's id. Throws PlanError if it
  // is refused, which leaves the transaction as it was.
  std::string submit(const Plan& plan, Parameters parameters = {});

  // As flextx list shows it. A child has its parent's.
  std::string id() const;
  // Ends the whole transaction's work at once, as a timeout does. False if it has begun to commit, or has
  // ended.
  bool cancel();

  // Begins a nested transaction, which can roll back alone and whose commit is provisional. This one takes no
  // work until that has ended.
  Transaction child();
  // For an application's own participants.
  ots::Coordinator coordinator() const;

  // Returns the token to send with a request to that service. end_call() must follow.
  std::string call(std::string_view peer, Call kind = Call::more_may_follow);
  // With the token from its reply, or an empty one if there is none. Throws StatementError unless all is
  // well.
  void end_call(std::string_view peer, std::string_view reply);
  // Instead of commit(), for a transaction from Manager::join(). Returns the token to send with the reply,
  // which also tells the caller if the work has been rolled back.
  std::string reply();

  // Throws RolledBack, AlreadyCommitted or OutcomeUnknown. While a child is open or a call is unanswered, it
  // throws a plain Error and changes nothing.
  void commit();
  // Does nothing if the transaction has ended. Throws OutcomeUnknown.
  void rollback();

 private:
  friend class Manager;
  class State;

  FLEXTX_LOCAL explicit Transaction(std::unique_ptr<State> state);
  FLEXTX_LOCAL State& state() const;

  std::unique_ptr<State> state_;
};

// Thread-safe, and usable in the child of a fork. Make one and keep it.
class FLEXTX_API Manager {
 public:
  // Reads the file named by FLEXTX_CONFIG, else ./flextx.toml.
  Manager();
  // Recovers what earlier runs left. Throws ConfigError, or Error if the log cannot be used.
  explicit Manager(const std::filesystem::path& configuration);
  // With the code that its plans name, including those that earlier runs left.
  Manager(const std::filesystem::path& configuration, StepLibrary library);
  explicit Manager(const Configuration& configuration, StepLibrary library = StepLibrary());
  Manager(Manager&& other) noexcept;
  Manager& operator=(Manager&& other) noexcept;
  // Waits for the batches that have been submitted. Cancels the steps that are running, and leaves unfinished
  // plans to recovery.
  ~Manager();

  Transaction begin();
  // Instead of the configured timeout. Zero is none.
  Transaction begin(std::chrono::milliseconds timeout);
  // Throws AlreadyCommitted if the key has been used. It is a template only so that begin({}) means no
  // timeout.
  template <class = void>
  Transaction begin(const TransactionOptions& options) {
    return begin_with(options);
  }
  // Waits for an attempt that is in doubt. After false, no transaction that has begun with the key can
  // commit. Throws OutcomeUnknown if it cannot tell yet.
  bool has_committed(std::string_view key);

  // Begins, calls `work` and commits. It starts again after a conflict with another transaction, up to that
  // many times in all, and never after an unknown outcome. Else it throws what `work` or the commit threw.
  void transact(const std::function<void(Transaction&)>& work, int most_attempts = 5);
  void transact(const TransactionOptions& options, const std::function<void(Transaction&)>& work,
                int most_attempts = 5);
  // The same, and it returns what the attempt that committed has returned.
  template <class Work, class Returned = std::invoke_result_t<Work&, Transaction&>>
    requires std::is_object_v<Returned> && std::move_constructible<Returned>
  Returned transact(const TransactionOptions& options, Work&& work, int most_attempts = 5) {
    std::optional<std::remove_cv_t<Returned>> returned;
    transact(
        options, [&](Transaction& transaction) { returned.emplace(std::invoke(work, transaction)); },
        most_attempts);
    return std::move(returned).value();
  }
  template <class Work, class Returned = std::invoke_result_t<Work&, Transaction&>>
    requires std::is_object_v<Returned> && std::move_constructible<Returned>
  Returned transact(Work&& work, int most_attempts = 5) {
    return transact(TransactionOptions(), std::forward<Work>(work), most_attempts);
  }
  // Becomes a part of the transaction of the service that sent the token. Throws Error if that is refused.
  Transaction join(std::string_view token);

  // Runs the batch as a transaction, and returns a result for each statement. Throws BatchError, what
  // Transaction::commit() throws, or a plain Error if the batch is refused.
  std::vector<Result> commit(const Batch& batch, const BatchOptions& options = {});
  // The same on one of the manager's threads. While the queue is full these wait for room, and then the batch
  // fails with a retryable RolledBack. Every failure goes to the future or the handler.
  std::future<std::vector<Result>> commit_async(Batch batch, const BatchOptions& options = {});
  // The handler is called once, perhaps before this returns. It should be quick.
  void commit_async(Batch batch, const BatchOptions& options, BatchHandler on_end);

  // Runs a plan to its end, as PlanRun::wait() would. Throws PlanError if it is refused.
  [[nodiscard]] PlanReport run(const Plan& plan, Parameters parameters = {}, RunOptions options = {});
  // Returns once the plan is in the log.
  PlanRun submit(const Plan& plan, Parameters parameters = {}, RunOptions options = {});
  // For the plan with that id or key, whichever process runs it. On return the signal is durable. Throws
  // PlanError if it does not count, or OutcomeUnknown if it should be sent again.
  void signal(std::string_view plan, const Signal& signal);

  // The definition has the keys of a [resources.NAME] table. It is kept in the log, where every process of
  // the manager finds it, until it is removed. Throws ConfigError, or Error if the name has another URL.
  void add_resource(std::string_view name, const Configuration& definition);
  // Throws Error if a transaction is unfinished there.
  void remove_resource(std::string_view name);

  // Its counters and histograms, in Prometheus's text format.
  std::string metrics();

 private:
  class State;

  Transaction begin_with(const TransactionOptions& options);
  FLEXTX_LOCAL PlanRun enrol(const Plan& plan, Parameters parameters, RunOptions options);

  std::unique_ptr<State> state_;
};

}  // namespace flextx
