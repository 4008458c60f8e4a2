// What the C++ API throws, beside flextx::Error itself.
#pragma once

#include <flextx/value.hpp>

namespace flextx {

// The message gives the file, the line and the cure.
class FLEXTX_API ConfigError : public Error {
 public:
  using Error::Error;
};

// Nothing of the transaction has been committed or will be, so the work can safely be tried again.
class FLEXTX_API RolledBack : public Error {
 public:
  explicit RolledBack(const std::string& message, bool is_retryable = false)
      : Error(message), is_retryable_(is_retryable) {}

  // Whether it lost to another transaction, by a deadlock, a lock wait, a serialization failure or a full
  // pool.
  bool is_retryable() const { return is_retryable_; }
  // How the database has named the failure of a statement or of the commit. Empty or zero if it has not.
  // PostgreSQL has no numbers, and SQLite's is its extended result code.
  const std::string& sqlstate() const;
  int error_number() const;

 private:
  bool is_retryable_;
};

// A statement failed, or its resource could not be reached. The transaction can only roll back.
class FLEXTX_API StatementError : public RolledBack {
 public:
  explicit StatementError(const std::string& message, bool is_retryable = false, std::string sqlstate = "")
      : RolledBack(message, is_retryable), sqlstate_(std::move(sqlstate)) {}

  // The database's code, such as "23505", or empty.
  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): release 1.0 has it here.
  const std::string& sqlstate() const { return sqlstate_; }

 private:
  std::string sqlstate_;
};

// A transaction with the same key has committed, and transaction_id() is that one's. This one has not.
class FLEXTX_API AlreadyCommitted : public Error {
 public:
  using Error::Error;
};

// Some or all of the work may have been committed. Never try it again without looking.
class FLEXTX_API OutcomeUnknown : public Error {
 public:
  using Error::Error;
};

}  // namespace flextx
