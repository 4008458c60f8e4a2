#include "rm_adapters/postgres/bindings.hpp"

#include <algorithm>
#include <charconv>
#include <climits>
#include <memory>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/statement_checks.hpp"
#include "rm_adapters/postgres/connection.hpp"
#include "rm_adapters/postgres/types.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {
namespace {

// libpq's function would make one more copy of the usual, hexadecimal form.
Blob unescape(const char* text) {
  if (const std::string_view escaped = text; escaped.starts_with("\\x")) {
    const auto nibble = [](char digit) { return digit <= '9' ? digit - '0' : (digit | 0x20) - 'a' + 10; };
    Blob blob((escaped.size() / 2) - 1);
    for (std::size_t i = 0; i < blob.size(); ++i)
      blob[i] = static_cast<std::byte>((nibble(escaped[(2 * i) + 2]) * 16) + nibble(escaped[(2 * i) + 3]));
    return blob;
  }
  std::size_t size = 0;
  const std::unique_ptr<unsigned char, decltype(&PQfreemem)> bytes(
      PQunescapeBytea(reinterpret_cast<const unsigned char*>(text), &size), PQfreemem);
  if (!bytes) throw std::bad_alloc();
  const auto* const begin = reinterpret_cast<const std::byte*>(bytes.get());
  return {begin, begin + size};
}

// PostgreSQL reads an offset or a region as MySQL does. It would take CET for a zone without summer time.
bool has_portable_zone(const Value* value) {
  const std::string& zone = sql::annex_of(*value);
  return sql::type_of(*value) == sql::SqlType::timestamp &&
         (zone == "UTC" || zone.find_first_of(":/") != std::string::npos);
}

constexpr std::size_t cells_per_echo = 1000;  // a query has at most 1,664 columns

std::string reported(PGconn* connection, const char* setting) {
  const char* const value = PQparameterStatus(connection, setting);
  return value != nullptr ? value : "";
}

bool has_no_style(Oid one) {
  using namespace type;
  return is_number(one) || is_text(one) || one == boolean || one == bytea || one == oid || one == uuid ||
         one == json || one == jsonb;
}

bool has_no_binary_input(Oid one) {
  using namespace type;
  return one == record || one == record_array || one == any_array || one == aclitem || one == aclitem_array ||
         one == node_tree;
}

// Some cells of a binary result, counted row by row, as the parameters of a query that returns them.
class Echo {
 public:
  Echo(const PGresult* result, std::size_t first, std::size_t end)
      : sql_(echo_query(end - first)), formats_(end - first, 1) {
    const auto columns = static_cast<std::size_t>(PQnfields(result));
    for (std::size_t cell = first; cell < end; ++cell) {
      const auto row = static_cast<int>(cell / columns);
      const auto column = static_cast<int>(cell % columns);
      types_.push_back(PQftype(result, column));
      values_.push_back(PQgetisnull(result, row, column) != 0 ? nullptr : PQgetvalue(result, row, column));
      lengths_.push_back(PQgetlength(result, row, column));
    }
  }

  Row run(PGconn* connection) const {
    const std::string dates = reported(connection, "DateStyle");
    const std::string intervals = reported(connection, "IntervalStyle");
    Pipeline pipeline(connection);
    const std::size_t shown = send(pipeline);
    pipeline.set_local("DateStyle", "ISO");
    pipeline.set_local("IntervalStyle", "postgres");
    const std::size_t portable = send(pipeline);
    pipeline.set_local("DateStyle", dates.c_str());
    pipeline.set_local("IntervalStyle", intervals.c_str());
    const std::vector<ResultPtr> results = pipeline.results();
    require_success(connection, results.back());

    Row cells;
    for (int i = 0; i < count(); ++i) {
      const Oid type = PQftype(results[shown].get(), i);
      sql::Annex declaration;
      if (!has_no_style(type)) declaration = declaration_of(type, PQgetvalue(results[portable].get(), 0, i));
      cells.push_back(read_value(results[shown].get(), 0, i, declaration));
    }
    return cells;
  }

 private:
  int count() const { return static_cast<int>(types_.size()); }
  std::size_t send(Pipeline& pipeline) const {
    return pipeline.send(PQsendQueryParams, sql_.c_str(), count(), types_.data(), values_.data(),
                         lengths_.data(), formats_.data(), 0);
  }

  std::string sql_;
  std::vector<int> formats_;
  std::vector<Oid> types_;
  std::vector<const char*> values_;
  std::vector<int> lengths_;
};

}  // namespace

Bindings::Bindings(const sql::Placeholders& statement, const Parameters& parameters) {
  numbers_.reserve(statement.names.size());
  for (const std::string& name : statement.names)
    bind(*sources.emplace_back(&require_parameter(parameters, name)));
}

bool Bindings::has_zones() const { return std::ranges::any_of(sources, has_portable_zone); }

void Bindings::name_zones(const std::function<Oid(std::size_t)>& type_at) {
  for (std::size_t i = 0; i < sources.size(); ++i) {
    if (has_portable_zone(sources[i]) && type_at(i) == type::timestamptz)
      values[i] = instants_.emplace_front(sources[i]->text() + " " + sql::annex_of(*sources[i])).c_str();
  }
}

void Bindings::add_number(auto number) {
  auto& digits = numbers_.emplace_back();
  std::to_chars(digits.begin(), digits.end(), number);
  add(digits.data(), 0);
}

void Bindings::bind(const Value& value) {
  if (value.is_null()) return add(nullptr, 0);
  if (const auto* integer = std::get_if<std::int64_t>(&value.variant())) return add_number(*integer);
  if (const auto* real = std::get_if<double>(&value.variant())) return add_number(*real);
  if (const auto* blob = std::get_if<Blob>(&value.variant()))
    return add(blob->empty() ? "" : reinterpret_cast<const char*>(blob->data()), blob->size(), true);
  const std::string_view text = sql::type_of(value) == sql::SqlType::instant
                                    ? instants_.emplace_front(value.text() + "+00")
                                    : sql::portable_text(value);
  if (text.find('\0') != std::string_view::npos)
    throw xa::Failure(xa::Code::invalid,
                      "PostgreSQL's text cannot hold a NUL byte; pass the value as a Blob");
  add(text.data(), text.size());
}

void Bindings::add(const char* value, std::size_t size, bool is_binary) {
  if (size > INT_MAX) throw xa::Failure(xa::Code::invalid, "a parameter exceeds 2 GiB");
  values.push_back(value);
  lengths.push_back(static_cast<int>(size));
  formats.push_back(is_binary ? 1 : 0);
}

sql::Annex declaration_of(Oid type, std::string_view portable) {
  return sql::declaration(type::can_be_declared(type) ? type : type::inferred, portable);
}

Value read_value(const PGresult* result, int row, int column, sql::Annex& declaration) {
  if (PQgetisnull(result, row, column) != 0) return nullptr;
  const char* const text = PQgetvalue(result, row, column);
  const Oid of_column = PQftype(result, column);
  switch (of_column) {
    case type::boolean: return *text == 't';
    case type::int2:
    case type::int4:
    case type::int8:
    case type::oid: return require_number<std::int64_t>(text);
    case type::float4: return sql::with_type(require_number<double>(text), sql::SqlType::single);
    case type::float8: return require_number<double>(text);
    case type::numeric: return sql::with_type(text, sql::SqlType::decimal);
    case type::bytea: return unescape(text);
    default: break;
  }
  if (type::is_text(of_column) || of_column == type::character) return text;
  if (!declaration) declaration = declaration_of(of_column);
  return sql::with_type(text, sql::SqlType::declared, declaration);
}

Result read_result(PGresult* result) {
  Result out;
  const int columns = PQnfields(result);
  for (int column = 0; column < columns; ++column) out.columns.emplace_back(PQfname(result, column));
  std::vector<sql::Annex> declarations(out.columns.size());
  out.rows.reserve(static_cast<std::size_t>(PQntuples(result)));
  for (int row = 0; row < PQntuples(result); ++row) {
    Row& values = out.rows.emplace_back();
    values.reserve(out.columns.size());
    for (int column = 0; sql::Annex & declaration : declarations)
      values.push_back(read_value(result, row, column++, declaration));
  }
  out.row_count = columns > 0 ? PQntuples(result) : parse_number<std::int64_t>(PQcmdTuples(result));
  return out;
}

bool has_unsafe_style(PGconn* connection) {
  return !reported(connection, "DateStyle").starts_with("ISO") ||
         reported(connection, "IntervalStyle") == "sql_standard";
}

bool calls_for_binary(std::span<const Oid> columns) {
  return !std::ranges::all_of(columns, has_no_style) && std::ranges::none_of(columns, has_no_binary_input);
}

std::string echo_query(std::size_t count) {
  std::string sql = "SELECT $1";
  for (std::size_t i = 2; i <= count; ++i) sql.append(", $").append(std::to_string(i));
  return sql;
}

Result read_binary_result(PGconn* connection, const PGresult* result) {
  Result out{{}, {}, PQntuples(result)};
  for (int column = 0; column < PQnfields(result); ++column)
    out.columns.emplace_back(PQfname(result, column));
  out.rows.resize(static_cast<std::size_t>(out.row_count));
  const std::size_t cells = out.rows.size() * out.columns.size();
  for (std::size_t cell = 0; cell < cells;) {
    for (Value& value : Echo(result, cell, std::min(cell + cells_per_echo, cells)).run(connection))
      out.rows[cell++ / out.columns.size()].push_back(std::move(value));
  }
  return out;
}

}  // namespace flextx::rm::postgres
