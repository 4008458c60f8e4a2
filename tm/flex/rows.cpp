#include "tm/flex/rows.hpp"

#include <set>

#include "sql/sql_type.hpp"

namespace flextx::tm::flex {

constexpr std::size_t most_values = std::size_t{1024} * 1024;

// A list of lists: the names of the columns, and then each row's values.
Value pack(const Rows& rows) {
  std::set<std::string_view> columns;
  for (const Parameters& row : rows) {
    for (const auto& [column, value] : row) columns.insert(column);
  }
  // Each takes a byte at least, and rows with different columns would multiply.
  if (rows.size() * columns.size() > most_values) throw Error("its results exceed 1 MiB; return less");
  std::vector<Value> lists{List(columns)};
  for (const Parameters& row : rows) {
    Row values;
    for (const std::string_view column : columns) {
      const auto found = row.find(column);
      values.push_back(found != row.end() ? found->second : Value());
    }
    lists.emplace_back(List(values));
  }
  return List(lists);
}

Rows unpack(const Value& packed) {
  Rows rows;
  if (!sql::is_list(packed)) return rows;
  const std::vector<Value>& lists = sql::items_of(packed);
  for (std::size_t i = 1; i < lists.size(); ++i) {
    Parameters& row = rows.emplace_back();
    if (!sql::is_list(lists.front()) || !sql::is_list(lists[i])) throw Error("its rows are damaged");
    for (const Value& column : sql::items_of(lists.front()))
      row.emplace(column.text(), sql::items_of(lists[i]).at(row.size()));
  }
  return rows;
}

}  // namespace flextx::tm::flex
