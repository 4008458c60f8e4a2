#pragma once

#include "rm_adapters/sqlite/database.hpp"

namespace flextx::rm::sqlite {

// While one exists, a Guard may have the callbacks of a connection that belongs to the application.
// Afterwards the connection has the application's callbacks and settings again.
class Loan {
 public:
  struct Offsets;  // of the callbacks in a sqlite3 object

  // Throws XAER_INVAL, and changes nothing, if the connection is in a transaction, or has an authorizer or a
  // hook whose calls the application would miss.
  explicit Loan(const Database& database);
  ~Loan();
  Loan(const Loan&) = delete;
  Loan& operator=(const Loan&) = delete;

 private:
  const Database& database_;
  const Offsets& offsets_;

  std::string fields_;  // the bytes of the sqlite3 object, as they were
  std::int64_t synchronous_ = 0;
  std::int64_t busy_timeout_ = 0;
};

}  // namespace flextx::rm::sqlite
