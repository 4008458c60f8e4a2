#pragma once

#include <future>

#include "tests/integration/applications/helpers.hpp"

namespace flextx::test {

using Results = std::vector<Result>;
using Future = std::future<Results>;

inline constexpr const char* deposit =
    "UPDATE accounts SET balance = balance + :n WHERE id = :id AND balance + :n >= 0";
// On a busy machine an ordinary group could pass for a slow one.
inline constexpr const char* patient = "[batches]\nslow = \"60s\"\n";

inline Batch deposits(const Bank& bank, int amount, int account = 1) {
  Batch batch;
  for (const Database& database : bank.databases())
    batch.add(to_string(database.engine()), deposit, {{"n", amount}, {"id", account}}).expect_rows(1);
  return batch;
}

inline std::int64_t figure(Manager& manager, const std::string& metric) {
  const std::string text = manager.metrics();
  return std::stoll(text.substr(text.find("} ", text.find("\nflextx_" + metric + "{")) + 2));
}

// Another program's lock on an account.
class RowLock {
 public:
  RowLock(const Database& database, int account) : client_(database.connect()) {
    client_.query("BEGIN");
    client_.query("UPDATE accounts SET balance = balance WHERE id = " + std::to_string(account));
  }

  void release() const { client_.query("ROLLBACK"); }

 private:
  Client client_;
};

// Submits them while a batch that waits for a lock is in flight, so that they form one group.
inline std::vector<Future> commit_together(const Bank& bank, Manager& manager,
                                           const std::vector<Batch>& batches,
                                           const std::vector<BatchOptions>& options = {}) {
  const RowLock lock(bank.databases().front(), Bank::accounts);
  Future first = manager.commit_async(deposits(bank, 1, Bank::accounts), {.combine = true});
  std::vector<Future> futures;
  futures.reserve(batches.size());
  for (std::size_t i = 0; i < batches.size(); ++i) {
    BatchOptions own = i < options.size() ? options[i] : BatchOptions();
    own.combine = true;
    futures.push_back(manager.commit_async(batches[i], own));
  }
  lock.release();
  first.get();
  return futures;
}

}  // namespace flextx::test
