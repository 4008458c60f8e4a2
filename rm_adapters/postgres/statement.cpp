#include "rm_adapters/postgres/statement.hpp"

#include <algorithm>
#include <boost/algorithm/string/predicate.hpp>
#include <cstring>

#include "base/text.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/statement_checks.hpp"
#include "rm_adapters/postgres/bindings.hpp"
#include "rm_adapters/postgres/types.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr std::size_t most_kept = 100;
constexpr std::size_t most_known = 256;
constexpr std::size_t longest_known = std::size_t{16} * 1024;

bool mentions(const sql::Placeholders& statement, const char* word) {
  return boost::icontains(statement.sql, word, std::locale::classic());
}

bool controls_transaction(const sql::Placeholders& statement) {
  if (statement.has_word(0, {"rollback"}))
    return !statement.has_word(1, {"to"}) && !statement.has_word(2, {"to"});
  if (statement.has_word(0, {"prepare"})) return statement.has_word(1, {"transaction"});
  return statement.has_word(0, {"abort", "begin", "commit", "end", "start"});
}

bool may_return_values(const sql::Placeholders& statement) {
  return statement.has_word(0, {"select", "with", "values", "table", "call", "fetch", "execute"}) ||
         mentions(statement, "returning");
}

bool may_change_search_path(const sql::Placeholders& statement) {
  return statement.has_word(0, {"create", "alter", "do", "reset"}) || mentions(statement, "search_path") ||
         (statement.has_word(0, {"set"}) && (mentions(statement, "role") || mentions(statement, "schema") ||
                                             mentions(statement, "authorization")));
}

// The server parses a prepared statement anew when its tables or the search path change, but keeps the types
// that it has inferred for parameters. Nor does it read a literal again, such as 'now'. A statement that
// returns columns would fail when its table is altered, and one without parameters is seldom repeated.
bool is_fit_to_keep(const sql::Placeholders& statement, const Signature& signature) {
  return !signature.types.empty() && std::ranges::count(signature.types, type::inferred) == 0 &&
         statement.has_word(0, {"insert", "update", "delete"}) && !mentions(statement, "returning") &&
         statement.sql.find('\'') == std::string::npos &&
         std::ranges::count(statement.sql, '$') == std::ssize(signature.types);
}

// The server does not notice a new table that hides another of the same name, in a later schema.
constexpr const char* has_one_schema =
    "SELECT pg_catalog.cardinality(pg_catalog.current_schemas(false)) <= 1";

// Where there is no transaction in which to ask the server about it first.
Result run_plainly(PGconn* connection, const sql::Placeholders& statement, const Bindings& bound) {
  const std::vector<Oid> types = Signatures(statement, dialect_of(connection), bound).first().types;
  const ResultPtr result(PQexecParams(connection, statement.sql.c_str(), bound.count(), types.data(),
                                      bound.values.data(), bound.lengths.data(), bound.formats.data(), 0));
  require_success(connection, result);
  return read_result(result.get());
}

Description to_description(const PGresult* result) {
  Description description;
  for (int i = 0; i < PQnparams(result); ++i) description.parameters.push_back(PQparamtype(result, i));
  for (int i = 0; i < PQnfields(result); ++i) description.columns.push_back(PQftype(result, i));
  return description;
}

}  // namespace

// One statement in a transaction. It takes one round trip, unless the server has to be asked about its types.
class Statements::Execution {
 public:
  Execution(Statements& owner, PGconn* connection, const sql::Placeholders& statement, Bindings& bindings,
            std::span<const std::string> opening, bool is_private)
      : owner_(owner),
        connection_(connection),
        statement_(statement),
        bindings_(bindings),
        opening_(opening),
        is_private_(is_private),
        signatures_(statement, dialect_of(connection), bindings) {}

  Result run() && {
    if (is_private_ && owner_.on_server_ >= most_kept) {
      owner_.forget();
      deallocates_ = true;
    }
    // The text has numbers in place of the names, and a signature may rest on two of them being the same.
    std::pair key(statement_.sql, signatures_.shape() + base::join(statement_.names, ":"));
    // One that fails is not put back: it may be stale, or may not have been prepared.
    auto entry = owner_.known_.extract(key);
    Known known = entry ? std::move(entry.mapped()) : Known{signatures_.first(), true};
    const bool is_kept = known.may_be_kept && is_private_;
    returns_values_ = !is_kept && may_return_values(statement_);
    weighs_keeping_ = !entry && is_private_;

    std::optional<Result> result;
    if (!signatures_.has_singles() && !bindings_.has_zones() &&
        !(returns_values_ && has_unsafe_style(connection_))) {
      const bool is_proven = entry && known.is_first_choice && !signatures_.is_delicate();
      result = attempt(known, !is_proven && signatures_.has_alternatives());
    }
    if (!result) result = attempt(known = negotiate(), false);

    if (owner_.known_.size() >= most_known || (!is_kept && may_change_search_path(statement_)))
      owner_.known_.clear();
    if (!statement_.names.empty() && statement_.sql.size() <= longest_known)
      owner_.known_.emplace(std::move(key), std::move(known));
    return std::move(*result);
  }

 private:
  // With whatever has to come first.
  Pipeline open_pipeline() {
    Pipeline pipeline(connection_);
    for (const std::string& command : std::exchange(opening_, {})) pipeline.send(command.c_str());
    if (std::exchange(was_refused_, false)) {
      pipeline.send("ROLLBACK TO flextx_types");
      pipeline.send("RELEASE flextx_types");
    }
    if (std::exchange(deallocates_, false)) pipeline.send("DEALLOCATE ALL");
    // The isolation level can be set only before the first query.
    if (is_private_ && owner_.ahead_ && !statement_.has_word(0, {"set", "lock", "show"})) {
      const auto [statement, parameters] = *std::exchange(owner_.ahead_, std::nullopt);
      const Bindings bindings(statement, parameters);
      // It is flextx's own, and names its table in full.
      Known& known = owner_.known_[{statement.sql, ""}];
      if (known.name.empty())
        known = {Signatures(statement, dialect_of(connection_), bindings).first(), true, true};
      ahead_at_ = send(pipeline, known, bindings);
    }
    return pipeline;
  }

  std::vector<ResultPtr> finish(Pipeline& pipeline) {
    std::vector<ResultPtr> results = pipeline.results();
    if (const auto at = std::exchange(ahead_at_, std::nullopt); at && *at + 1 < results.size()) {
      owner_.ahead_count_ = read_result(results[*at].get()).row_count;
    } else if (at) {
      owner_.known_.clear();
    }
    return results;
  }

  std::size_t send(Pipeline& pipeline, Known& known, const Bindings& bound, int result_format = 0) {
    const auto& [sql, types] = known.signature;
    if (!known.may_be_kept || !is_private_) {
      return pipeline.send(PQsendQueryParams, sql.c_str(), bound.count(), types.data(), bound.values.data(),
                           bound.lengths.data(), bound.formats.data(), result_format);
    }
    if (known.name.empty()) {
      known.name = "flextx_s" + std::to_string(++owner_.serial_);
      ++owner_.on_server_;
      pipeline.send(PQsendPrepare, known.name.c_str(), sql.c_str(), bound.count(), types.data());
    }
    return pipeline.send(PQsendQueryPrepared, known.name.c_str(), bound.count(), bound.values.data(),
                         bound.lengths.data(), bound.formats.data(), 0);
  }

  // Has the statement parsed, in a savepoint, so that a refusal does not end the transaction. Nothing is
  // written there, so it uses up no transaction id. The description is the next result after the one
  // returned.
  static std::size_t send_trial(Pipeline& pipeline, const Signature& signature) {
    pipeline.send("SAVEPOINT flextx_types");
    const std::size_t at = pipeline.send(PQsendPrepare, "", signature.sql.c_str(),
                                         static_cast<int>(signature.types.size()), signature.types.data());
    pipeline.send(PQsendDescribePrepared, "");
    pipeline.send("RELEASE flextx_types");
    return at;
  }

  // Throws any other failure.
  Description refusal_at(std::size_t trial, const std::vector<ResultPtr>& results) {
    Description refusal = results.size() == trial + 1 ? describe_error(results.back().get()) : Description{};
    was_refused_ = refusal.refusal != Description::Refusal::none;
    if (!was_refused_) require_success(connection_, results.back());
    return refusal;
  }

  Description describe(const Signature& signature) {
    if (refused_ && refused_->first == signature) return refused_->second;
    Pipeline pipeline = open_pipeline();
    const std::size_t trial = send_trial(pipeline, signature);
    const std::vector<ResultPtr> results = finish(pipeline);
    const Description refusal = refusal_at(trial, results);
    return was_refused_ ? refusal : to_description(results[trial + 1].get());
  }

  // An extension's type need not have a binary form, which is known only by trying.
  bool can_echo(const std::vector<Oid>& columns) {
    if (std::ranges::max(columns) < type::first_user_defined) return true;
    const std::vector<const char*> nulls(columns.size());
    const std::vector<int> binary(columns.size(), 1);
    Pipeline pipeline = open_pipeline();
    pipeline.send("SAVEPOINT flextx_types");
    const std::size_t trial =
        pipeline.send(PQsendQueryParams, echo_query(columns.size()).c_str(), static_cast<int>(columns.size()),
                      columns.data(), nulls.data(), nullptr, binary.data(), 1);
    pipeline.send("RELEASE flextx_types");
    return refusal_at(trial, finish(pipeline)).refusal == Description::Refusal::none;
  }

  // The server describes a parameter by its domain, but a column by the type under that.
  Oid base_type(Oid one) {
    if (one < type::first_unfixed) return one;
    const std::vector<Oid> columns = describe({"SELECT $1", {one}}).columns;
    return columns.empty() ? one : columns.front();
  }

  // If the server accepts no signature, the first is left to fail.
  Known negotiate() {
    const Signatures::Describe ask = [this](const Signature& signature) { return describe(signature); };
    auto found = signatures_.search(ask);
    if (!found) return {signatures_.first(), true};
    auto& [signature, description] = *found;
    signatures_.narrow_singles(signature, ask);
    const std::vector<Oid>& types = description.parameters;
    bindings_.name_zones([&](std::size_t i) { return base_type(types[i]); });
    is_binary_ = returns_values_ && has_unsafe_style(connection_) && calls_for_binary(description.columns) &&
                 can_echo(description.columns);
    const bool is_first_choice = signature == signatures_.first();
    return {std::move(signature), is_first_choice};
  }

  // Nothing if the trial was refused, in which case the statement has not run.
  std::optional<Result> attempt(Known& known, bool with_trial) {
    Pipeline pipeline = open_pipeline();
    std::optional<std::size_t> trial;
    std::optional<std::size_t> path;
    std::optional<std::size_t> digits;
    if (with_trial) trial = send_trial(pipeline, known.signature);
    if (weighs_keeping_ && !signatures_.has_singles() && is_fit_to_keep(statement_, known.signature))
      path = pipeline.send(has_one_schema);
    // Below 1, floats are printed rounded. The server does not report a change of that setting.
    if (returns_values_ && !mentions(statement_, "extra_float_digits")) {
      digits = pipeline.send("SHOW extra_float_digits");
      pipeline.send("SET LOCAL extra_float_digits = 3");
    }
    send(pipeline, known, bindings_, is_binary_ ? 1 : 0);

    const std::vector<ResultPtr> results = finish(pipeline);
    if (const auto refusal = trial ? refusal_at(*trial, results) : Description{}; was_refused_) {
      refused_.emplace(known.signature, refusal);
      return std::nullopt;
    }
    require_success(connection_, results.back());
    if (path) known.may_be_kept = *PQgetvalue(results[*path].get(), 0, 0) == 't';
    Result result = is_binary_ ? read_binary_result(connection_, results.back().get())
                               : read_result(results.back().get());
    if (digits) restore_digits(PQgetvalue(results[*digits].get(), 0, 0));
    return result;
  }

  // Since version 12, all that is above 0 prints alike.
  void restore_digits(const char* before) {
    if (require_number<int>(before) > 0) return;
    Pipeline pipeline(connection_);
    pipeline.set_local("extra_float_digits", before);
    require_success(connection_, pipeline.results().back());
  }

  Statements& owner_;
  PGconn* connection_;
  const sql::Placeholders& statement_;
  Bindings& bindings_;
  std::span<const std::string> opening_;
  bool is_private_;
  Signatures signatures_;
  bool returns_values_ = false;
  bool weighs_keeping_ = false;
  bool deallocates_ = false;
  bool is_binary_ = false;
  bool was_refused_ = false;  // so the savepoint of that trial has yet to be rolled back
  std::optional<std::pair<Signature, Description>> refused_;
  std::optional<std::size_t> ahead_at_;
};

sql::Dialect dialect_of(PGconn* connection) {
  const char* const conforming = PQparameterStatus(connection, "standard_conforming_strings");
  return {sql::Dialect::Family::postgres, conforming != nullptr && std::strcmp(conforming, "off") == 0};
}

bool may_leave_state(const sql::Placeholders& statement) {
  if (statement.has_word(0, {"set"})) return !statement.has_word(1, {"local", "transaction", "constraints"});
  return !statement.has_word(0, {"select", "insert", "update", "delete", "merge", "with", "values", "table",
                                 "show", "lock", "savepoint", "release", "rollback", "truncate", "notify"}) ||
         mentions(statement, "set_config") || mentions(statement, "advisory_lock") ||
         mentions(statement, "pg_settings") ||
         (!statement.has_word(0, {"insert"}) && mentions(statement, "into") && mentions(statement, "temp"));
}

bool can_be_cursor(const sql::Placeholders& statement) {
  return statement.has_word(0, {"select", "values", "table", "with"}) &&
         !(statement.has_word(0, {"with"}) && mentions(statement, "returning"));
}

sql::Placeholders scan_statement(PGconn* connection, std::string_view sql) {
  require_no_nul(sql);
  sql::Placeholders statement = sql::find_placeholders(sql, dialect_of(connection));
  // With no name to bind, $1 may be meant for the server, as in CREATE FUNCTION.
  if (!statement.names.empty() || !statement.has_word(0, {"create", "prepare"}))
    require_only_names(statement);
  if (controls_transaction(statement))
    throw xa::Failure(xa::Code::invalid, "only flextx may begin or end the transaction");
  return statement;
}

Result Statements::execute_alone(PGconn* connection, const sql::Placeholders& statement,
                                 const Parameters& parameters) {
  Bindings bound(statement, parameters);
  const bool can_pipeline = PQtransactionStatus(connection) == PQTRANS_INTRANS &&
                            PQpipelineStatus(connection) == PQ_PIPELINE_OFF &&
                            !statement.has_word(0, {"copy"});
  return can_pipeline ? Execution(*this, connection, statement, bound, {}, false).run()
                      : run_plainly(connection, statement, bound);
}

Result Statements::execute(PGconn* connection, const sql::Placeholders& statement, Bindings& bindings,
                           std::span<const std::string> opening) {
  if (opening.empty() && PQtransactionStatus(connection) == PQTRANS_IDLE)
    return run_plainly(connection, statement, bindings);
  // Another role may have no rights on flextx's table, and one that is not LOCAL outlasts the branch.
  has_set_role_ |=
      statement.has_word(0, {"set"}) &&
      (statement.has_word(1, {"role"}) || statement.has_word(2, {"role", "authorization", "session"}));
  if (has_set_role_) ahead_.reset();
  return Execution(*this, connection, statement, bindings, opening, true).run();
}

void Statements::send_ahead(sql::Placeholders statement, Parameters parameters) {
  ahead_.emplace(std::move(statement), std::move(parameters));
}

std::optional<std::int64_t> Statements::take_ahead() {
  ahead_.reset();
  return std::exchange(ahead_count_, std::nullopt);
}

void Statements::forget() {
  known_.clear();
  on_server_ = 0;
}

}  // namespace flextx::rm::postgres
