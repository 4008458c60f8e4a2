#include "tx_api/batch.hpp"

#include <algorithm>

#include "sql/combining.hpp"
#include "tx_api/options.hpp"
#include "tx_api/shared_transaction.hpp"

namespace flextx {

Batch::Batch() = default;
Batch::Batch(const Batch& other) : state_(other.state_ ? std::make_unique<State>(*other.state_) : nullptr) {}
Batch::Batch(Batch&& other) noexcept = default;
Batch::~Batch() = default;

Batch& Batch::operator=(Batch other) noexcept {
  state_.swap(other.state_);
  return *this;
}

Batch& Batch::add(std::string_view resource, std::string_view sql, Parameters parameters) {
  if (!state_) state_ = std::make_unique<State>();
  state_->statements.push_back({std::string(resource), std::string(sql), std::move(parameters)});
  return *this;
}

Batch& Batch::expect_rows(std::int64_t count) {
  if (!state_) throw Error("the batch has no statement to expect rows of; add one first");
  if (count < 0) throw Error("the expected number of rows is negative");
  state_->statements.back().expected_rows = count;
  return *this;
}

namespace api {
namespace {

tm::Resource& resource_for(tm::Coordinator& coordinator, const std::string& name, tm::Batch& batch) {
  const auto known = std::ranges::find(batch.resources, name, &tm::Resource::name);
  if (known != batch.resources.end()) return **known;
  tm::Resource& resource = find_resource(coordinator, name);
  if (!resource.family())
    throw Error(name + ": it is loaded as a foreign switch; use its own API, or give it a url instead");
  return *batch.resources.emplace_back(&resource);
}

void require_combinable(const tm::Batch::Statement& statement, std::size_t index,
                        sql::Dialect::Family family) {
  const base::Refusal reason = sql::reason_not_to_combine(statement.sql, family);
  if (!reason) return;
  throw Error(statement.resource + ": the batch's statement at index " + std::to_string(index) +
              " cannot be combined, as " + *reason + "; change it, or commit the batch without 'combine'");
}

}  // namespace

tm::Submission check_batch(tm::Coordinator& coordinator, std::span<const tm::Batch::Statement> statements,
                           const BatchOptions& options) {
  const auto& [timeout, isolation, read_only, key, label, isolation_of, combine] = options;
  if (isolation == Isolation::snapshot) throw Error("a batch cannot be a snapshot; use begin()");
  tm::Batch batch{statements,
                  {},
                  check_options(coordinator, {timeout, isolation, read_only, key, label, isolation_of}),
                  check_timeout(timeout.value_or(coordinator.default_timeout))};
  batch.options.may_guard_commit = false;  // no library gets the connections
  for (std::size_t i = 0; i < statements.size(); ++i) {
    const tm::Batch::Statement& statement = statements[i];
    const sql::Dialect::Family family = resource_for(coordinator, statement.resource, batch).family().value();
    if (combine) require_combinable(statement, i, family);
  }
  return {std::move(batch), key};
}

std::vector<Result> results_of(tm::BatchEnding ending, const std::optional<std::string>& key) {
  const tm::Transaction::Result& result = ending.ending;
  if (result.outcome == tm::Outcome::committed) return std::move(ending.results);
  if (ending.used_key) refuse_if_committed(*ending.used_key, key.value());
  const Details details{ending.id ? tm::to_text(*ending.id) : "", result.cause};
  if (result.outcome == tm::Outcome::hazard) throw Detailed(ots::HeuristicHazard(result.reason), details);
  if (result.outcome == tm::Outcome::mixed) throw Detailed(ots::HeuristicMixed(result.reason), details);
  if (!ending.fault) throw Detailed(RolledBack(result.reason, ending.is_retryable), details);
  if (ending.fault->code == xa::Code::invalid) throw Detailed(Error(result.reason), details);
  const StatementError error(result.reason, ending.is_retryable, result.cause.sqlstate);
  throw Detailed(BatchError(error, ending.fault->statement), details);
}

}  // namespace api
}  // namespace flextx
