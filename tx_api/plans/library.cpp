#include <flextx/core.hpp>

#include "sql/lists.hpp"
#include "sql/placeholders.hpp"
#include "tm/resources/rm_connection.hpp"
#include "tx_api/errors.hpp"
#include "tx_api/plans/states.hpp"

namespace flextx {
namespace {

tm::RmConnection& connection_of(const tm::CodeCall& call, std::optional<sql::Dialect::Family> family = {}) {
  if (call.connection == nullptr) throw Error("the step has no resource; give it one to use a database");
  if (call.connection->capabilities().database == nullptr)
    throw Error(call.connection->name() + ": it has a foreign switch; use its own API");
  if (family && call.connection->family() != family)
    throw Error(call.connection->name() +
                ": it is another kind of database; use the function for its own kind");
  return *call.connection;
}

}  // namespace

const Value& StepContext::value(std::string_view name) const {
  const Value* const found = state_.scope.find(name);
  if (found == nullptr) throw Error("there is no parameter or result named '" + std::string(name) + "'");
  return *found;
}

const std::string& StepContext::idempotency_key() const { return state_.key; }
bool StepContext::is_cancelled() const { return state_.cancelled; }

Result StepContext::execute(std::string_view sql, const Parameters& parameters) try {
  Parameters all = parameters;
  all.insert(state_.scope.values.begin(), state_.scope.values.end());
  xa::SqlDatabase& database = connection_of(state_).database();
  for (const std::string& name : sql::find_placeholders(sql, database.dialect()).names) {
    if (const Value* const value = state_.scope.find(name)) all.try_emplace(name, *value);
  }
  const std::optional<sql::Expansion> expanded = sql::expand(sql, database.dialect(), all);
  return expanded ? database.execute(expanded->sql, expanded->parameters) : database.execute(sql, all);
} catch (const xa::Failure& failure) {
  if (failure.code() == xa::Code::invalid) throw Error(failure.what());
  // As in a Transaction, code cannot commit by ignoring a failure.
  state_.set_rollback_only(failure.what());
  throw api::Detailed(StatementError(failure.what(), false, failure.cause().sqlstate), {"", failure.cause()});
}

detail::PGconn* StepContext::postgres() {
  return static_cast<detail::PGconn*>(connection_of(state_, sql::Dialect::Family::postgres).native());
}
detail::MYSQL* StepContext::mysql() {
  return static_cast<detail::MYSQL*>(connection_of(state_, sql::Dialect::Family::mysql).native());
}
sqlite3* StepContext::sqlite() {
  return static_cast<sqlite3*>(connection_of(state_, sql::Dialect::Family::sqlite).native());
}

StepLibrary::StepLibrary() : state_(std::make_unique<State>()) {}
StepLibrary::StepLibrary(StepLibrary&& other) noexcept = default;
StepLibrary& StepLibrary::operator=(StepLibrary&& other) noexcept = default;
StepLibrary::~StepLibrary() = default;

StepLibrary& StepLibrary::define(Code code, Function function) {
  const std::string subject = "the code '" + code.name + "' in version " + std::to_string(code.version);
  if (!function) throw Error(subject + " has no function");
  auto call = [function = std::move(function)](const tm::CodeCall& given) {
    StepContext::State state{given};
    StepContext context(state);
    try {
      return function(context);
    } catch (const OutcomeUnknown& error) {
      throw tm::MayHaveHappened(error.what());
    }
  };
  if (!state_->emplace(tm::flex::CodeName{std::move(code.name), code.version}, std::move(call)).second)
    throw Error(subject + " is defined already");
  return *this;
}

}  // namespace flextx
