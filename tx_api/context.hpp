#pragma once

#include <tx.h>

#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "tm/runtime/engine.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::api {

// One thread's state in the TX state table. The methods are the TX calls: they return TX codes, and leave the
// reason for a failure in base::last_error().
class Context {
 public:
  static Context& current();

  Context() = default;
  ~Context();
  Context(const Context&) = delete;
  Context& operator=(const Context&) = delete;

  int open();
  int close();
  int begin();
  int commit();
  int rollback();
  int info(TXINFO* out);
  int set_commit_return(COMMIT_RETURN value);
  int set_transaction_control(TRANSACTION_CONTROL value);
  int set_transaction_timeout(TRANSACTION_TIMEOUT seconds);

  // Throws Error, and then leaves the transaction only a rollback: some of its work has nowhere to go.
  void* native(std::string_view resource, const xa_switch_t& kind);

 private:
  void* find_native(std::string_view resource, const xa_switch_t& kind);
  void connect();
  void disconnect();
  int start_transaction();
  int conclude(const tm::Transaction::Result& result, int code);

  std::shared_ptr<tm::Engine> engine_;
  std::vector<std::shared_ptr<tm::Link>> links_;
  std::optional<tm::Transaction> transaction_;
};

}  // namespace flextx::api
