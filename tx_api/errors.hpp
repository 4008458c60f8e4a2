// What an exception knows beyond its message. Programs that were built against release 1.0 have the layouts
// of the public exceptions compiled in, so these details live in a class that is derived from the one thrown.
#pragma once

#include <flextx/errors.hpp>

#include "tm/protocol/identity.hpp"
#include "xa/code.hpp"

namespace flextx::api {

// A call that the transaction's state forbids. Nothing has changed.
class OutOfTurn : public Error {
 public:
  using Error::Error;
};

struct Details {
  std::string transaction;
  xa::DatabaseError cause;
};

template <class Exception>
struct Detailed final : Exception, Details {
  Detailed(const Exception& exception, Details details) : Exception(exception), Details(std::move(details)) {}
};

// Throws the exception that is being handled, with the id if it is one of flextx's own and has none.
[[noreturn]] void rethrow_with_id(const Error& error, const tm::TransactionId& id);

template <class Work>
auto with_id(tm::TransactionId id, Work work) -> decltype(work()) {
  try {
    return work();
  } catch (const Error& error) {
    rethrow_with_id(error, id);
  }
}

// tm reports operating errors in its own types.
template <class As = Error, class Work>
auto as_error(Work work) try {
  return work();
} catch (const Error&) {
  throw;
} catch (const std::runtime_error& error) {
  throw As(error.what());
}

}  // namespace flextx::api
