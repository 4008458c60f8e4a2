#pragma once

#include <tx.h>

#include <list>
#include <memory>
#include <optional>
#include <string_view>

#include "tx_api/connection_sets.hpp"
#include "tx_api/shared_transaction.hpp"

namespace flextx::api {

// One thread's state in the TX state table. The methods that return int are the C calls: they return TX
// codes, and leave the reason for a failure in base::last_error(). Any of them may throw Error instead.
class Context {
 public:
  static Context& current();

  Context() = default;
  ~Context();
  Context(const Context&) = delete;
  Context& operator=(const Context&) = delete;

  int open();
  int close();
  int begin() { return begin_with({}); }
  int begin_with(const TransactionOptions& options);
  int commit();
  int rollback();
  int info(TXINFO* out);
  int set_commit_return(COMMIT_RETURN value);
  int set_transaction_control(TRANSACTION_CONTROL value);
  int set_transaction_timeout(TRANSACTION_TIMEOUT seconds);

  const char* metrics();
  int has_committed(std::string_view key);
  const char* transaction_id();
  bool is_retryable() {
    transaction();
    return had_conflict_;
  }
  // A null handle ends the use of the last.
  int use(std::string_view resource, std::string_view kind, void* handle);

  // Throws Error, and then leaves the transaction only a rollback: some of its work has nowhere to go.
  void* native(std::string_view resource, std::string_view kind);

  // Null if it has none. It may have been ended through one of OTS's handles.
  const std::shared_ptr<SharedTransaction>& transaction();
  // The same, but that is thrown as OutOfTurn.
  std::shared_ptr<SharedTransaction> require_transaction();
  void join(std::string_view token);
  // Makes current a transaction that this thread has not just begun.
  void adopt(std::shared_ptr<SharedTransaction> shared);
  // Before the transaction ends or leaves: makes it rollback-only if the program has written on others of the
  // thread's connections.
  void check_handles();
  std::shared_ptr<SharedTransaction> suspend();
  // For a callback of a transaction that is not this thread's. Throws Error if it asks for a handle.
  void without_handles(const std::function<void()>& callback);

 private:
  struct StrayWriteGuard {
    explicit StrayWriteGuard(const std::shared_ptr<ConnectionSets::ConnectionSet>& set)
        : lease(ConnectionSets::lend(set)), transaction(set->engine->coordinator(), base::Duration::zero()) {}

    std::shared_ptr<void> lease;
    tm::Transaction transaction;
  };

  tm::RmConnection& local_connection(std::string_view resource, std::string_view kind);
  ConnectionSets& connect();
  void disconnect();
  void guard_against_stray_writes();
  int start_transaction(const TransactionOptions& options = {});
  std::vector<std::shared_ptr<tm::RmConnection>> with_own_handles(
      const ConnectionSets::ConnectionSet& set) const;
  int conclude(const SharedTransaction::Result& result, int code);

  std::optional<ConnectionSets> sets_;
  std::shared_ptr<SharedTransaction> current_;
  std::list<StrayWriteGuard> stray_write_guards_;
  std::vector<std::shared_ptr<SharedTransaction>>
      suspended_;  // those with a foreign switch, which only this thread can roll back
  enum class Handles { given, withheld, missed } handles_ = Handles::given;
  std::string metrics_;
  std::map<std::string, void*, std::less<>> own_handles_;  // the application's, by resource
  std::optional<tm::TransactionId> last_id_;
  std::string id_text_;
  bool had_conflict_ = false;  // the last transaction
};

// Sets base::last_error(), and returns the code.
int fail(int code, std::string reason);
int to_code(tm::Outcome outcome, int if_committed, int if_rolled_back);

}  // namespace flextx::api
