#pragma once

#include <map>

#include "tm/log/decision_log.hpp"

namespace flextx::tm {

// Tells what the log knows of transactions. It reads each incarnation's origin once. A caption only adds to a
// message, so what cannot be read is left out, and nothing is thrown.
class Captions {
 public:
  explicit Captions(DecisionLog& log) : log_(log) {}

  // `record` is the transaction's commit record, or null if it has none.
  Caption of(const TransactionId& id, const CommitRecord* record);
  // The same for a caller that has not read the commit record.
  Caption look_up(const TransactionId& id);

 private:
  DecisionLog& log_;
  std::map<Uuid, std::string> origins_;
};

}  // namespace flextx::tm
