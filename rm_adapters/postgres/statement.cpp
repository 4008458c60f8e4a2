#include "rm_adapters/postgres/statement.hpp"

#include <boost/algorithm/string/predicate.hpp>
#include <cstring>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr std::size_t most_kept = 100;

bool controls_transaction(const xa::Placeholders& statement) {
  if (statement.has_word(0, {"rollback"}))
    return !statement.has_word(1, {"to"}) && !statement.has_word(2, {"to"});
  if (statement.has_word(0, {"prepare"})) return statement.has_word(1, {"transaction"});
  return statement.has_word(0, {"abort", "begin", "commit", "end", "start"});
}

// One that returns columns would fail when its table is altered, and one without parameters is seldom
// repeated.
bool is_worth_keeping(const xa::Placeholders& statement) {
  return !statement.names.empty() && statement.has_word(0, {"insert", "update", "delete"}) &&
         !boost::icontains(statement.sql, "returning", std::locale::classic());
}

Result conclude(PGconn* connection, const ResultPtr& result) {
  if (!result) throw xa::Failure(xa::Code::rm_error, one_line(PQerrorMessage(connection)));
  switch (PQresultStatus(result.get())) {
    case PGRES_COMMAND_OK:
    case PGRES_TUPLES_OK: return read_result(result.get());
    case PGRES_EMPTY_QUERY: throw xa::Failure(xa::Code::invalid, "the statement is empty");
    case PGRES_FATAL_ERROR:
      throw statement_failure(PQresultErrorField(result.get(), PG_DIAG_SQLSTATE), message_of(result.get()));
    default: throw xa::Failure(xa::Code::rm_error, "execute cannot stream a COPY; use the native handle");
  }
}

}  // namespace

// Commands that leave together. After one has failed, the server skips the rest.
class Statements::Pipeline {
 public:
  explicit Pipeline(PGconn* connection)
      : connection_(connection), is_sound_(PQenterPipelineMode(connection) != 0) {}

  std::size_t size() const { return size_; }

  template <class... Parameters, class... Arguments>
  void send(int (*function)(PGconn*, Parameters...), Arguments... arguments) {
    is_sound_ = is_sound_ && function(connection_, arguments...) != 0;
    ++size_;
  }
  void send(const char* sql) { send(PQsendQueryParams, sql, 0, nullptr, nullptr, nullptr, nullptr, 0); }

  // One for each command, up to the first failure. That one is null if libpq has no more to say.
  std::vector<ResultPtr> results() {
    std::vector<ResultPtr> all;
    const auto has_failed = [&] {
      return !all.empty() && PQresultStatus(all.back().get()) == PGRES_FATAL_ERROR;
    };
    is_sound_ = is_sound_ && PQpipelineSync(connection_) != 0;
    // A null ends the results of each command.
    for (std::size_t ended = 0; is_sound_ && ended <= size_ && PQstatus(connection_) == CONNECTION_OK;) {
      ResultPtr result(PQgetResult(connection_));
      if (PQresultStatus(result.get()) == PGRES_PIPELINE_SYNC) {
        PQexitPipelineMode(connection_);
        return all;
      }
      ended += result ? 0 : 1;
      if (result && !has_failed()) all.push_back(std::move(result));
    }
    if (!has_failed()) all.emplace_back();
    return all;
  }

 private:
  PGconn* connection_;
  bool is_sound_;
  std::size_t size_ = 0;
};

xa::Placeholders scan_statement(PGconn* connection, std::string_view sql) {
  xa::require_no_nul(sql);
  const char* const conforming = PQparameterStatus(connection, "standard_conforming_strings");
  const bool backslashes = conforming != nullptr && std::strcmp(conforming, "off") == 0;
  xa::Placeholders statement = xa::find_placeholders(sql, {xa::Dialect::Family::postgres, backslashes});
  // With no name to bind, $1 may be meant for the server, as in CREATE FUNCTION.
  if (!statement.names.empty() || !statement.has_word(0, {"create", "prepare"}))
    xa::require_only_names(statement);
  if (controls_transaction(statement))
    throw xa::Failure(xa::Code::invalid, "only flextx may begin or end the transaction");
  return statement;
}

Result Statements::execute_alone(PGconn* connection, const xa::Placeholders& statement,
                                 const Parameters& parameters) {
  const Bindings bound(statement, parameters);
  return conclude(connection, ResultPtr(PQexecParams(connection, statement.sql.c_str(), bound.count(),
                                                     bound.types.data(), bound.values.data(),
                                                     bound.lengths.data(), bound.formats.data(), 0)));
}

void Statements::send(Pipeline& pipeline, const xa::Placeholders& statement, const Bindings& bindings) {
  if (!is_worth_keeping(statement)) {
    return pipeline.send(PQsendQueryParams, statement.sql.c_str(), bindings.count(), bindings.types.data(),
                         bindings.values.data(), bindings.lengths.data(), bindings.formats.data(), 0);
  }
  const auto [kept, is_new] = kept_.try_emplace({statement.sql, bindings.types});
  if (is_new) {
    kept->second = "flextx_s" + std::to_string(++serial_);
    ++on_server_;
    pipeline.send(PQsendPrepare, kept->second.c_str(), statement.sql.c_str(), bindings.count(),
                  bindings.types.data());
  }
  pipeline.send(PQsendQueryPrepared, kept->second.c_str(), bindings.count(), bindings.values.data(),
                bindings.lengths.data(), bindings.formats.data(), 0);
}

Result Statements::execute(PGconn* connection, const xa::Placeholders& statement, const Bindings& bindings,
                           std::span<const char* const> opening) {
  Pipeline pipeline(connection);
  for (const char* const command : opening) pipeline.send(command);
  if (on_server_ >= most_kept) {
    pipeline.send("DEALLOCATE ALL");
    forget();
  }
  // The isolation level can be set only before the first query.
  const bool may_lead = statement.has_word(0, {"set", "lock", "show"});
  const auto ahead = may_lead ? std::nullopt : std::exchange(ahead_, std::nullopt);
  if (ahead) send(pipeline, ahead->first, Bindings(ahead->first, ahead->second));
  const std::size_t before_own = pipeline.size();
  send(pipeline, statement, bindings);

  const std::vector<ResultPtr> results = pipeline.results();
  // The failure may come of a stale statement, or have kept a new one from being prepared.
  if (PQresultStatus(results.back().get()) == PGRES_FATAL_ERROR) kept_.clear();
  if (ahead && results.size() > before_own)
    ahead_count_ = read_result(results[before_own - 1].get()).row_count;
  return conclude(connection, results.back());
}

void Statements::send_ahead(xa::Placeholders statement, Parameters parameters) {
  ahead_.emplace(std::move(statement), std::move(parameters));
}

std::optional<std::int64_t> Statements::take_ahead() {
  ahead_.reset();
  return std::exchange(ahead_count_, std::nullopt);
}

void Statements::forget() {
  kept_.clear();
  on_server_ = 0;
}

}  // namespace flextx::rm::postgres
