// Transactions whose statements are all known up front. Manager::commit() runs them.
#pragma once

#include <chrono>
#include <exception>
#include <flextx/errors.hpp>
#include <flextx/isolation.hpp>
#include <flextx/value.hpp>
#include <functional>
#include <memory>

namespace flextx {

// Statements that commit as one. It belongs to no manager, and can be committed any number of times.
class FLEXTX_API Batch {
 public:
  Batch();
  Batch(const Batch& other);
  Batch(Batch&& other) noexcept;
  Batch& operator=(Batch other) noexcept;
  ~Batch();

  // One statement, as Transaction::execute() takes it. Its result will have the same index.
  Batch& add(std::string_view resource, std::string_view sql, Parameters parameters = {});
  // The batch rolls back unless the statement that was added last has that Result::row_count.
  Batch& expect_rows(std::int64_t count);

 private:
  friend class Manager;
  class State;

  std::unique_ptr<State> state_;
};

// Those of TransactionOptions, and one more.
// NOLINTBEGIN(readability-redundant-member-init): without these, GCC warns of each member that is left out
struct BatchOptions {
  std::optional<std::chrono::milliseconds> timeout{};  // which includes its time in the queue
  Isolation isolation = Isolation::database_default;
  bool read_only = false;
  std::optional<std::string> key{};
  std::string label{};
  std::map<std::string, Isolation, std::less<>> isolation_of{};
  bool combine = false;  // it may share a global transaction with other batches, and may run more than once
};
// NOLINTEND(readability-redundant-member-init)

// Gets what Manager::commit() would have thrown or, if that is null, what it would have returned.
using BatchHandler = std::function<void(std::exception_ptr error, std::vector<Result> results)>;

// One of a batch's statements has failed. If its row count was not the expected one, sqlstate() is "21000".
class FLEXTX_API BatchError : public StatementError {
 public:
  BatchError(const StatementError& error, std::size_t statement)
      : StatementError(error), statement_(statement) {}

  // Its index in the batch, from 0.
  std::size_t statement() const { return statement_; }

 private:
  std::size_t statement_;
};

}  // namespace flextx
