// The C++ API: a manager with pooled connections, scoped transactions, and plans.
#pragma once

#if __cplusplus < 202002L
#error "<flextx/flextx.hpp> needs -std=c++20"
#endif

#include <flextx/flextx.h>

#include <chrono>
#include <filesystem>
#include <flextx/errors.hpp>
#include <flextx/ots.hpp>
#include <flextx/plan.hpp>
#include <flextx/value.hpp>
#include <memory>
#include <string>
#include <string_view>

namespace flextx {

enum class Call {
  more_may_follow,  // the callee keeps its work open, for further calls, until it is asked to vote
  last,             // its reply carries its vote, which saves a round trip
};

// Rolls back unless it is committed. A resource joins on first use. For one thread at a time.
class FLEXTX_API Transaction {
 public:
  Transaction(Transaction&& other) noexcept;
  Transaction& operator=(Transaction&& other) noexcept;
  ~Transaction();

  // Runs one statement, with each :name bound to its value. Throws StatementError, or a plain Error if the
  // statement was refused before it ran.
  Result execute(std::string_view resource, std::string_view sql, const Parameters& parameters = {});

  // Valid until the transaction ends.
  PGconn* postgres(std::string_view resource);
  MYSQL* mysql(std::string_view resource);
  sqlite3* sqlite(std::string_view resource);
  // Joins a resource with a foreign switch. That ties the transaction to the calling thread.
  void enlist(std::string_view resource);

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

  // Throws RolledBack or OutcomeUnknown. While a child is open or a call is unanswered, it throws a plain
  // Error and changes nothing.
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
  Manager(Manager&& other) noexcept;
  Manager& operator=(Manager&& other) noexcept;
  // Cancels the steps that are running, and leaves unfinished plans to recovery.
  ~Manager();

  Transaction begin();
  // Instead of the configured timeout. Zero is none.
  Transaction begin(std::chrono::milliseconds timeout);

  // Begins, calls `work` and commits. It starts again after a conflict with another transaction, up to that
  // many times in all, and never after an unknown outcome. Else it throws what `work` or the commit threw.
  void transact(const std::function<void(Transaction&)>& work, int most_attempts = 5);
  // Becomes a part of the transaction of the service that sent the token. Throws Error if that is refused.
  Transaction join(std::string_view token);

  // Runs a plan to its end, as PlanRun::wait() would. Throws PlanError if it is refused.
  [[nodiscard]] PlanReport run(const Plan& plan, Parameters parameters = {}, RunOptions options = {});
  // Returns once the plan is in the log.
  PlanRun submit(const Plan& plan, Parameters parameters = {}, RunOptions options = {});

  // Its counters and histograms, in Prometheus's text format.
  std::string metrics();

 private:
  class State;

  FLEXTX_LOCAL PlanRun enrol(const Plan& plan, Parameters parameters, RunOptions options);

  std::unique_ptr<State> state_;
};

}  // namespace flextx
