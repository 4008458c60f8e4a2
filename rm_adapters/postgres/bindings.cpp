#include "rm_adapters/postgres/bindings.hpp"

#include <bit>
#include <boost/endian/conversion.hpp>
#include <climits>
#include <memory>

#include "rm_adapters/common/number.hpp"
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

}  // namespace

Bindings::Bindings(const xa::Placeholders& statement, const Parameters& parameters) {
  numbers_.reserve(statement.names.size());
  for (const std::string& name : statement.names)
    std::visit([this](const auto& value) { this->bind(value); }, xa::parameter(parameters, name).variant());
}

// Text and NULL take whatever type their place in the statement calls for, such as a date or a numeric.
void Bindings::bind(std::nullptr_t) { add(inferred, nullptr, 0); }
void Bindings::bind(std::int64_t integer) { add_number(int8, static_cast<std::uint64_t>(integer)); }
void Bindings::bind(double real) { add_number(float8, std::bit_cast<std::uint64_t>(real)); }

void Bindings::bind(const Blob& blob) {
  add(bytea, blob.empty() ? "" : reinterpret_cast<const char*>(blob.data()), blob.size());
}

void Bindings::bind(const std::string& text) {
  if (text.find('\0') != std::string::npos)
    throw xa::Failure(xa::Code::invalid,
                      "PostgreSQL's text cannot hold a NUL byte; pass the value as a Blob");
  add(inferred, text.c_str(), text.size());
}

void Bindings::add_number(Oid type, std::uint64_t bits) {
  add(type, reinterpret_cast<const char*>(&numbers_.emplace_back(boost::endian::native_to_big(bits))),
      sizeof bits);
}

void Bindings::add(Oid type, const char* value, std::size_t size) {
  if (size > INT_MAX) throw xa::Failure(xa::Code::invalid, "a parameter exceeds 2 GiB");
  types.push_back(type);
  values.push_back(value);
  lengths.push_back(static_cast<int>(size));
  formats.push_back(type != inferred ? 1 : 0);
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

}  // namespace flextx::rm::postgres
