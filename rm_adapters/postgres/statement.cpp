#include "rm_adapters/postgres/statement.hpp"

#include <algorithm>
#include <bit>
#include <boost/algorithm/string/predicate.hpp>
#include <boost/endian/conversion.hpp>
#include <climits>
#include <cstring>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/postgres/connection.hpp"
#include "xa/code.hpp"
#include "xa/placeholders.hpp"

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
    return ResultPtr(PQexecParams(connection, sql.c_str(), static_cast<int>(types_.size()), types_.data(),
                                  values_.data(), lengths_.data(), binary_.data(), 0));
  }

 private:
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

bool is_among(const std::vector<std::string_view>& words, std::size_t index,
              std::initializer_list<std::string_view> keywords) {
  return index < words.size() &&
         std::ranges::any_of(
             keywords, [&](std::string_view keyword) { return boost::iequals(words[index], keyword); });
}

bool controls_transaction(const std::vector<std::string_view>& words) {
  if (is_among(words, 0, {"rollback"})) return !is_among(words, 1, {"to"}) && !is_among(words, 2, {"to"});
  if (is_among(words, 0, {"prepare"})) return is_among(words, 1, {"transaction"});
  return is_among(words, 0, {"abort", "begin", "commit", "end", "start"});
}

}  // namespace

Result execute(PGconn* connection, std::string_view sql, const Parameters& parameters) {
  xa::require_no_nul(sql);
  const char* const conforming = PQparameterStatus(connection, "standard_conforming_strings");
  const bool backslashes = conforming != nullptr && std::strcmp(conforming, "off") == 0;
  const xa::Placeholders statement = xa::find_placeholders(sql, {xa::Dialect::Family::postgres, backslashes});
  // With no name to bind, $1 may be meant for the server, as in CREATE FUNCTION.
  if (!statement.names.empty() || !is_among(statement.opening, 0, {"create", "prepare"}))
    xa::require_only_names(statement);
  if (controls_transaction(statement.opening))
    throw xa::Failure(xa::Code::invalid, "only flextx may begin or end the transaction");
  Bindings bindings(statement.names.size());
  for (const std::string& name : statement.names)
    std::visit(bindings, xa::parameter(parameters, name).variant());

  const ResultPtr result = bindings.run(connection, statement.sql);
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
