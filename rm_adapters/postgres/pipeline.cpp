#include "rm_adapters/postgres/pipeline.hpp"

#include <array>

#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm::postgres {

void Pipeline::set_local(const char* setting, const char* value) {
  const std::array values{setting, value};
  send(PQsendQueryParams, "SELECT pg_catalog.set_config($1, $2, true)", 2, nullptr, values.data(), nullptr,
       nullptr, 0);
}

std::vector<ResultPtr> Pipeline::results() {
  std::vector<ResultPtr> all;
  const auto has_stopped = [&] { return !all.empty() && has_failed(all.back()); };
  is_sound_ = is_sound_ && PQpipelineSync(connection_) != 0;
  // A null ends the results of each command.
  for (std::size_t ended = 0; is_sound_ && ended <= size_ && PQstatus(connection_) == CONNECTION_OK;) {
    ResultPtr result(PQgetResult(connection_));
    if (PQresultStatus(result.get()) == PGRES_PIPELINE_SYNC) {
      PQexitPipelineMode(connection_);
      return all;
    }
    ended += result ? 0 : 1;
    if (result && !has_stopped()) all.push_back(std::move(result));
  }
  if (!has_stopped()) all.emplace_back();
  return all;
}

void require_success(PGconn* connection, const ResultPtr& result) {
  if (!result) throw xa::Failure(xa::Code::rm_error, one_line(PQerrorMessage(connection)));
  switch (PQresultStatus(result.get())) {
    case PGRES_COMMAND_OK:
    case PGRES_TUPLES_OK: return;
    case PGRES_EMPTY_QUERY: throw xa::Failure(xa::Code::invalid, "the statement is empty");
    case PGRES_FATAL_ERROR:
      throw statement_failure(PQresultErrorField(result.get(), PG_DIAG_SQLSTATE), message_of(result.get()));
    default: throw xa::Failure(xa::Code::rm_error, "execute cannot stream a COPY; use the native handle");
  }
}

}  // namespace flextx::rm::postgres
