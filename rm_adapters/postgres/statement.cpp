#include "rm_adapters/postgres/statement.hpp"

#include <bit>
#include <boost/endian/conversion.hpp>
#include <climits>
#include <cstring>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/postgres/connection.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {
namespace {

// The server's fixed type numbers.
enum Type : Oid {
  inferred = 0,
  boolean = 16,
  bytea = 17,
  int8 = 20,
  int2 = 21,
  int4 = 23,
  oid = 26,
  float4 = 700,
  float8 = 701
};

class Bindings {
 public:
  explicit Bindings(std::size_t count) { numbers_.reserve(count); }

  // Text and NULL take whatever type their place in the statement calls for, such as a date or a numeric.
  void operator()(std::nullptr_t) { add(inferred, nullptr, 0); }
  void operator()(std::int64_t integer) { add_number(int8, static_cast<std::uint64_t>(integer)); }
  void operator()(double real) { add_number(float8, std::bit_cast<std::uint64_t>(real)); }
  void operator()(const Blob& blob) {
    add(bytea, blob.empty() ? "" : reinterpret_cast<const char*>(blob.data()), blob.size());
  }
  void operator()(const std::string& text) {
    if (text.find('\0') != std::string::npos) {
      throw xa::Failure(xa::Code::invalid,
                        "PostgreSQL's text cannot hold a NUL byte; pass the value as a Blob");
    }
    add(inferred, text.c_str(), text.size());
  }

  ResultPtr run(PGconn* connection, const std::string& sql) const {
    return ResultPtr(PQexecParams(connection, sql.c_str(), count(), types_.data(), values_.data(),
                                  lengths_.data(), binary_.data(), 0));
  }

  ResultPtr run_kept(PGconn* connection, const std::string& sql, Kept& kept) const {
    if (!kept.is_prepared) {
      ResultPtr prepared(PQprepare(connection, kept.name, sql.c_str(), count(), types_.data()));
      if (PQresultStatus(prepared.get()) != PGRES_COMMAND_OK) return prepared;
      kept.is_prepared = true;
    }
    return ResultPtr(
        PQexecPrepared(connection, kept.name, count(), values_.data(), lengths_.data(), binary_.data(), 0));
  }

  // In a pipeline, the server skips the statement if the BEGIN fails.
  ResultPtr run_after_begin(PGconn* connection, const std::string& sql) const {
    const bool sent = PQenterPipelineMode(connection) != 0 &&
                      PQsendQueryParams(connection, "BEGIN", 0, nullptr, nullptr, nullptr, nullptr, 0) != 0 &&
                      PQsendQueryParams(connection, sql.c_str(), count(), types_.data(), values_.data(),
                                        lengths_.data(), binary_.data(), 0) != 0 &&
                      PQpipelineSync(connection) != 0;
    ResultPtr answer;
    // A null ends the results of each command.
    for (int commands = 0; sent && commands <= 2 && PQstatus(connection) == CONNECTION_OK;) {
      ResultPtr result(PQgetResult(connection));
      if (PQresultStatus(result.get()) == PGRES_PIPELINE_SYNC) {
        PQexitPipelineMode(connection);
        return answer;
      }
      commands += result ? 0 : 1;
      if (result && (!answer || PQresultStatus(answer.get()) != PGRES_FATAL_ERROR))
        answer = std::move(result);
    }
    return PQresultStatus(answer.get()) == PGRES_FATAL_ERROR ? std::move(answer) : nullptr;
  }

 private:
  int count() const { return static_cast<int>(types_.size()); }

  void add_number(Type type, std::uint64_t bits) {
    add(type, reinterpret_cast<const char*>(&numbers_.emplace_back(boost::endian::native_to_big(bits))),
        sizeof bits);
  }

  void add(Type type, const char* value, std::size_t size) {
    if (size > INT_MAX) throw xa::Failure(xa::Code::invalid, "a parameter exceeds 2 GiB");
    types_.push_back(type);
    values_.push_back(value);
    lengths_.push_back(static_cast<int>(size));
    binary_.push_back(type != inferred ? 1 : 0);
  }

  std::vector<std::uint64_t> numbers_;
  std::vector<Oid> types_;
  std::vector<const char*> values_;
  std::vector<int> lengths_;
  std::vector<int> binary_;
};

Blob unescape(const char* text) {
  std::size_t size = 0;
  const std::unique_ptr<unsigned char, decltype(&PQfreemem)> bytes(
      PQunescapeBytea(reinterpret_cast<const unsigned char*>(text), &size), PQfreemem);
  if (!bytes) throw std::bad_alloc();
  const auto* const begin = reinterpret_cast<const std::byte*>(bytes.get());
  return {begin, begin + size};
}

Value read_value(const PGresult* result, int row, int column) {
  if (PQgetisnull(result, row, column) != 0) return nullptr;
  const char* const text = PQgetvalue(result, row, column);
  switch (PQftype(result, column)) {
    case boolean: return *text == 't';
    case int2:
    case int4:
    case int8:
    case oid: return parse_number<std::int64_t>(text);
    case float4:
    case float8: return parse_number<double>(text);
    case bytea: return unescape(text);
    default: return text;
  }
}

Result read_result(PGresult* result) {
  Result out;
  const int columns = PQnfields(result);
  for (int column = 0; column < columns; ++column) out.columns.emplace_back(PQfname(result, column));
  for (int row = 0; row < PQntuples(result); ++row) {
    Row& values = out.rows.emplace_back();
    for (int column = 0; column < columns; ++column) values.push_back(read_value(result, row, column));
  }
  out.row_count = columns > 0 ? PQntuples(result) : parse_number<std::int64_t>(PQcmdTuples(result));
  return out;
}

bool controls_transaction(const xa::Placeholders& statement) {
  if (statement.has_word(0, {"rollback"}))
    return !statement.has_word(1, {"to"}) && !statement.has_word(2, {"to"});
  if (statement.has_word(0, {"prepare"})) return statement.has_word(1, {"transaction"});
  return statement.has_word(0, {"abort", "begin", "commit", "end", "start"});
}

}  // namespace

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

Result execute(PGconn* connection, const xa::Placeholders& statement, const Parameters& parameters,
               bool& owes_begin, Kept* kept) {
  Bindings bindings(statement.names.size());
  for (const std::string& name : statement.names)
    std::visit(bindings, xa::parameter(parameters, name).variant());

  const ResultPtr result = std::exchange(owes_begin, false)
                               ? bindings.run_after_begin(connection, statement.sql)
                           : kept != nullptr ? bindings.run_kept(connection, statement.sql, *kept)
                                             : bindings.run(connection, statement.sql);
  switch (PQresultStatus(result.get())) {
    case PGRES_COMMAND_OK:
    case PGRES_TUPLES_OK: return read_result(result.get());
    case PGRES_EMPTY_QUERY: throw xa::Failure(xa::Code::invalid, "the statement is empty");
    case PGRES_FATAL_ERROR:
      throw xa::Failure(xa::Code::rm_error,
                        result ? message_of(result.get()) : one_line(PQerrorMessage(connection)));
    default: throw xa::Failure(xa::Code::rm_error, "execute cannot stream a COPY; use the native handle");
  }
}

}  // namespace flextx::rm::postgres
