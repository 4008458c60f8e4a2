#include "rm_adapters/postgres/styles.hpp"

#include <algorithm>

#include "rm_adapters/postgres/bindings.hpp"
#include "rm_adapters/postgres/connection.hpp"
#include "rm_adapters/postgres/types.hpp"
#include "sql/sql_type.hpp"

namespace flextx::rm::postgres {
namespace {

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
