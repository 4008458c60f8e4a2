#include "tx_api/errors.hpp"

#include <flextx/ots.hpp>
#include <typeinfo>

namespace flextx {
namespace {

const api::Details& details_of(const Error& error) {
  static const auto* const none = new api::Details();
  const auto* const details = dynamic_cast<const api::Details*>(&error);
  return details != nullptr ? *details : *none;
}

// The type has to be the very same, or an application's own exception would lose its class.
template <class... Exceptions>
void throw_if_one_of(const Error& error, const api::Details& details) {
  ((typeid(error) == typeid(Exceptions) ? throw api::Detailed(static_cast<const Exceptions&>(error), details)
                                        : void()),
   ...);
}

}  // namespace

const std::string& Error::transaction_id() const { return details_of(*this).transaction; }
const std::string& RolledBack::sqlstate() const { return details_of(*this).cause.sqlstate; }
int RolledBack::error_number() const { return details_of(*this).cause.number; }

void api::rethrow_with_id(const Error& error, const tm::TransactionId& id) {
  Details details{tm::to_text(id)};
  if (const auto* const statement = dynamic_cast<const StatementError*>(&error))
    details.cause = {statement->sqlstate()};
  throw_if_one_of<Error, OutOfTurn, RolledBack, StatementError, OutcomeUnknown, ots::HeuristicHazard,
                  ots::HeuristicMixed, ots::Inactive, ots::InvalidControl, ots::NotSubtransaction>(error,
                                                                                                   details);
  throw;
}

}  // namespace flextx
