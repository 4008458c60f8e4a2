#include "rm_adapters/postgres/statement.hpp"

#include <algorithm>
#include <cstring>
#include <deque>
#include <set>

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
  return base::mentions(statement.sql, word);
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

// Whether the statement that follows can be scanned and bound before this one has run.
bool only_works_on_rows(const sql::Placeholders& statement) {
  return statement.has_word(0,
                            {"select", "insert", "update", "delete", "merge", "with", "values", "table"}) &&
         !may_leave_state(statement) && !may_change_search_path(statement);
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
        signatures_(statement, dialect_of(connection), bindings),
        // The text has numbers in place of the names, and a signature may rest on two of them being the same.
        key_(statement.sql, signatures_.shape() + base::join(statement.names, ":")) {
    const auto found = owner_.known_.find(key_);
    is_new_ = found == owner_.known_.end();
    known_ = is_new_ ? std::make_shared<Known>(signatures_.first(), true) : found->second;
    was_kept_ = known_->may_be_kept && is_private_;
    returns_values_ = !was_kept_ && may_return_values(statement_);
    weighs_keeping_ = is_new_ && is_private_ && owner_.keeps_any_;
  }
  Execution(const Execution&) = delete;
  Execution& operator=(const Execution&) = delete;
  ~Execution() {
    if (is_in_doubt_) owner_.known_.erase(key_);
  }

  Result run() {
    std::optional<Result> result;
    if (!needs_questions()) result = attempt(needs_trial());
    return result ? *std::move(result) : negotiate_and_run();
  }

  // ----- The parts of run(), for a statement that shares its round trip

  bool needs_questions() const {
    return signatures_.has_singles() || bindings_.has_zones() ||
           (returns_values_ && has_unsafe_style(connection_));
  }
  bool needs_trial() const {
    const bool is_proven = !is_new_ && known_->is_first_choice && !signatures_.is_delicate();
    return !is_proven && signatures_.has_alternatives();
  }
  // Below 1, floats are printed rounded. The server does not report a change of that setting.
  bool needs_digits() const { return returns_values_ && !mentions(statement_, "extra_float_digits"); }
  const Key& key() const { return key_; }

  void send(Pipeline& pipeline, bool with_trial, bool with_digits) {
    sent_ = {};
    if (with_trial) sent_.trial = send_trial(pipeline, known_->signature);
    if (weighs_keeping_ && !signatures_.has_singles() && is_fit_to_keep(statement_, known_->signature))
      sent_.path = pipeline.send(has_one_schema);
    if (with_digits) {
      sent_.digits = pipeline.send("SHOW extra_float_digits");
      pipeline.send("SET LOCAL extra_float_digits = 3");
    }
    is_in_doubt_ |= was_kept_ && known_->name.empty();  // until it is known to have been prepared
    sent_.statement = send(pipeline, *known_, bindings_, is_binary_ ? 1 : 0);
  }

  // Nothing if the trial was refused, in which case the statement has not run.
  std::optional<Result> receive(std::span<const ResultPtr> all) {
    const std::span results = all.first(std::min(all.size(), sent_.statement + 1));
    // One that fails may be stale, unless it got as far as a constraint.
    const char* const sqlstate = PQresultErrorField(results.back().get(), PG_DIAG_SQLSTATE);
    is_in_doubt_ = sqlstate == nullptr || !std::string_view(sqlstate).starts_with("23");
    if (const auto refusal = sent_.trial ? refusal_at(*sent_.trial, results) : Description{}; was_refused_) {
      refused_.emplace(known_->signature, refusal);
      return std::nullopt;
    }
    require_success(connection_, results.back());
    if (sent_.path) known_->may_be_kept = *PQgetvalue(results[*sent_.path].get(), 0, 0) == 't';
    Result result = is_binary_ ? read_binary_result(connection_, results.back().get())
                               : read_result(results.back().get());
    if (sent_.digits) restore_digits(PQgetvalue(results[*sent_.digits].get(), 0, 0), has_failed(all.back()));
    remember();
    return result;
  }

  Result negotiate_and_run() {
    is_in_doubt_ = is_new_ = true;
    known_ = std::make_shared<Known>(negotiate());
    return attempt(false).value();
  }

  // With whatever has to come first.
  Pipeline open_pipeline() {
    Pipeline pipeline(connection_);
    for (const std::string& command : std::exchange(opening_, {})) pipeline.send(command.c_str());
    if (std::exchange(was_refused_, false)) {
      pipeline.send("ROLLBACK TO flextx_types");
      pipeline.send("RELEASE flextx_types");
    }
    if (is_private_ && std::exchange(owner_.deallocates_, false)) pipeline.send("DEALLOCATE ALL");
    // The isolation level can be set only before the first query.
    if (is_private_ && owner_.ahead_ && !statement_.has_word(0, {"set", "lock", "show"})) {
      const auto [statement, parameters] = *std::exchange(owner_.ahead_, std::nullopt);
      const Bindings bindings(statement, parameters);
      // It is flextx's own, and names its table in full.
      std::shared_ptr<Known>& known = owner_.known_[{statement.sql, ""}];
      if (!known)
        known = std::make_shared<Known>(Signatures(statement, dialect_of(connection_), bindings).first(),
                                        true, owner_.keeps_any_);
      ahead_at_ = send(pipeline, *known, bindings);
    }
    return pipeline;
  }

 private:
  // Where the results of its commands are.
  struct Sent {
    std::optional<std::size_t> trial;
    std::optional<std::size_t> path;
    std::optional<std::size_t> digits;
    std::size_t statement = 0;
  };

  void remember() {
    is_in_doubt_ = false;
    if (owner_.known_.size() >= most_known || (!was_kept_ && may_change_search_path(statement_)))
      owner_.known_.clear();
    if (is_new_ && !statement_.names.empty() && statement_.sql.size() <= longest_known)
      owner_.known_.insert_or_assign(key_, known_);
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
  Description refusal_at(std::size_t trial, std::span<const ResultPtr> results) {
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

  std::optional<Result> attempt(bool with_trial) {
    Pipeline pipeline = open_pipeline();
    send(pipeline, with_trial, needs_digits());
    return receive(finish(pipeline));
  }

  // Since version 12, all that is above 0 prints alike.
  void restore_digits(const char* before, bool has_later_failure) {
    owner_.prints_floats_exactly_ = require_number<int>(before) > 0;
    if (owner_.prints_floats_exactly_ || has_later_failure) return;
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
  const Key key_;
  std::shared_ptr<Known> known_;
  Sent sent_;
  bool is_new_ = false;
  bool was_kept_ = false;
  bool is_in_doubt_ = false;  // so what is known of it has to go
  bool returns_values_ = false;
  bool weighs_keeping_ = false;
  bool is_binary_ = false;
  bool was_refused_ = false;  // so the savepoint of that trial has yet to be rolled back
  std::optional<std::pair<Signature, Description>> refused_;
  std::optional<std::size_t> ahead_at_;
};

struct Statements::Pipelined {
  Pipelined(Statements& owner, PGconn* connection, const xa::Flight::Statement& given,
            std::span<const std::string> opening, bool is_private)
      : statement(scan_statement(connection, given.sql)),
        bindings(statement, given.parameters),
        execution(owner, connection, statement, bindings, opening, is_private) {}

  const sql::Placeholders statement;
  Bindings bindings;
  Execution execution;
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
  prints_floats_exactly_ &= !statement.has_word(0, {"set", "reset"});
  make_room();
  return Execution(*this, connection, statement, bindings, opening, true).run();
}

bool Statements::execute_together(PGconn* connection, xa::Flight& flight,
                                  std::span<const std::string> opening, bool is_private) {
  if (is_private) make_room();
  std::deque<Pipelined> all;
  try {
    for (const xa::Flight::Statement& next : flight.rest()) {
      const Pipelined& one =
          all.emplace_back(*this, connection, next, std::exchange(opening, {}), is_private);
      if (!only_works_on_rows(one.statement) || one.execution.needs_questions()) {
        all.pop_back();
        break;
      }
      // The session's own setting would have to be put back before the next statement.
      if (one.execution.needs_digits() && !prints_floats_exactly_) break;
    }
  } catch (const xa::Failure&) {  // Ignored: that statement is refused again when its turn comes.
  }
  if (all.empty()) return false;

  Pipeline pipeline = all.front().execution.open_pipeline();
  std::set<Key> tried;
  bool has_digits = false;
  for (Pipelined& one : all) {
    Execution& execution = one.execution;
    // Once a statement has run, its tables are locked against a change of their types.
    execution.send(pipeline, execution.needs_trial() && tried.insert(execution.key()).second,
                   execution.needs_digits() && !std::exchange(has_digits, true));
  }
  const std::vector<ResultPtr> results = pipeline.results();
  for (Pipelined& one : all) {
    std::optional<Result> result = one.execution.receive(results);
    if (!result) {
      flight.results.push_back(one.execution.negotiate_and_run());
      break;  // the server has skipped the rest
    }
    flight.results.push_back(*std::move(result));
  }
  return true;
}

void Statements::make_room() {
  if (on_server_ < most_kept) return;
  forget();
  deallocates_ = true;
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
  deallocates_ = prints_floats_exactly_ = false;
}

}  // namespace flextx::rm::postgres
