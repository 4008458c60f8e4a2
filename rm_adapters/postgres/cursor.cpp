#include "rm_adapters/postgres/cursor.hpp"

#include <algorithm>

#include "rm_adapters/postgres/types.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr std::size_t bytes_in_a_batch = std::size_t{1024} * 1024;
constexpr std::size_t batch_growth = 16;

bool is_integer_type(Oid one) { return one == type::int2 || one == type::int4 || one == type::int8; }

// As text, a blob takes twice its size in each of libpq's buffers. But all columns have to come in one
// format.
bool is_better_in_binary(PGconn* connection) {
  const ResultPtr described(PQdescribePortal(connection, "flextx_rows"));
  require_success(connection, described);
  bool has_blob = false;
  for (int column = 0; column < PQnfields(described.get()); ++column) {
    const Oid one = PQftype(described.get(), column);
    if (one != type::bytea && one != type::boolean && !is_integer_type(one) && !type::is_text(one))
      return false;
    has_blob |= one == type::bytea;
  }
  return has_blob;
}

Value decode_cell(const PGresult* result, int row, int column) {
  if (PQgetisnull(result, row, column) != 0) return nullptr;
  const std::string_view cell(PQgetvalue(result, row, column),
                              static_cast<std::size_t>(PQgetlength(result, row, column)));
  const Oid one = PQftype(result, column);
  if (type::is_text(one)) return cell;
  if (one == type::boolean) return cell.front() != 0;
  const auto bytes = std::as_bytes(std::span(cell));
  if (one == type::bytea) return Blob(bytes.begin(), bytes.end());
  std::uint64_t bits = bytes.front() >= std::byte{0x80} ? ~std::uint64_t{0} : 0;
  for (const std::byte byte : bytes) bits = (bits << 8U) | std::to_integer<std::uint64_t>(byte);
  return static_cast<std::int64_t>(bits);
}

Result fetch_binary(PGconn* connection, const std::string& fetch) {
  const ResultPtr result(PQexecParams(connection, fetch.c_str(), 0, nullptr, nullptr, nullptr, nullptr, 1));
  require_success(connection, result);
  Result batch;
  batch.rows.resize(static_cast<std::size_t>(PQntuples(result.get())));
  for (int column = 0; column < PQnfields(result.get()); ++column) {
    batch.columns.emplace_back(PQfname(result.get(), column));
    for (int row = 0; Row & values : batch.rows) values.push_back(decode_cell(result.get(), row++, column));
  }
  return batch;
}

std::size_t bytes_in(const Row& row) {
  std::size_t bytes = sizeof(Row) + (row.size() * sizeof(Value));
  for (const Value& value : row) {
    if (const auto* const text = std::get_if<std::string>(&value.variant())) bytes += text->size();
    if (const auto* const blob = std::get_if<Blob>(&value.variant())) bytes += blob->size();
  }
  return bytes;
}

}  // namespace

std::int64_t stream_rows(PGconn* connection, std::string_view query, const Parameters& parameters,
                         const std::function<Result(std::string_view, const Parameters&)>& execute,
                         const RowHandler& on_row) {
  execute(std::string("DECLARE flextx_rows NO SCROLL CURSOR FOR ").append(query), parameters);
  const auto close = [&] { execute("CLOSE flextx_rows", {}); };
  const bool is_binary = is_better_in_binary(connection);
  std::int64_t count = 0;
  for (std::size_t wanted = 1;;) {
    const std::string fetch = "FETCH " + std::to_string(wanted) + " FROM flextx_rows";
    const Result batch = is_binary ? fetch_binary(connection, fetch) : execute(fetch, {});
    std::size_t bytes = sizeof batch;
    try {
      for (const RowView row : batch) {
        bytes += bytes_in(row.values());
        on_row(row);
      }
    } catch (...) {
      succeeds(close);
      throw;
    }
    count += std::ssize(batch.rows);
    if (batch.rows.size() < wanted) break;
    wanted = std::clamp<std::size_t>(bytes_in_a_batch * wanted / bytes, 1, wanted * batch_growth);
  }
  close();
  return count;
}

}  // namespace flextx::rm::postgres
