// Values on their way to the server and back.
#pragma once

#include <libpq-fe.h>

#include <array>
#include <flextx/value.hpp>
#include <forward_list>
#include <functional>
#include <span>
#include <vector>

#include "sql/placeholders.hpp"
#include "sql/sql_type.hpp"

namespace flextx::rm::postgres {

// A statement's parameters as libpq takes them. They must outlive this. All but blobs go as text, which
// serves whatever type they are then given. Throws xa::Failure.
class Bindings {
 public:
  Bindings(const sql::Placeholders& statement, const Parameters& parameters);
  Bindings(const Bindings&) = delete;
  Bindings& operator=(const Bindings&) = delete;

  int count() const { return static_cast<int>(values.size()); }

  // Whether any is a timestamp from MySQL, whose text does not name its time zone.
  bool has_zones() const;
  // Names the zone of each that the server takes for an instant. The function gives a parameter's type.
  void name_zones(const std::function<Oid(std::size_t)>& type_at);

  std::vector<const Value*> sources;
  std::vector<const char*> values;
  std::vector<int> lengths;
  std::vector<int> formats;

 private:
  void bind(const Value& value);
  void add_number(auto number);
  void add(const char* value, std::size_t size, bool is_binary = false);

  std::vector<std::array<char, 32>> numbers_;
  std::forward_list<std::string> instants_;
};

// What a value of that type remembers of it. See sql::declaration().
sql::Annex declaration_of(Oid type, std::string_view portable = {});

// These take a result in text format. The declaration is kept there for the column's further rows.
Value read_value(const PGresult* result, int row, int column, sql::Annex& declaration);
Result read_result(PGresult* result);

// Reads dates and intervals in a session whose style of printing them is not safe to read back. 01/03/2024 is
// another day to another session, and even the session that has printed IST for India reads it as Israel.
//
// To change the style would change what the statement does, as in `day::text`. So its result is fetched in
// binary, and sent back to be printed twice: in the session's style to be shown, and in ISO's to be bound.
bool has_unsafe_style(PGconn* connection);
// Whether a result with these columns may be affected, and can be read in this way as far as built-in types
// go.
bool calls_for_binary(std::span<const Oid> columns);
// SELECT $1, $2 and so on.
std::string echo_query(std::size_t count);
// In a transaction. Throws xa::Failure.
Result read_binary_result(PGconn* connection, const PGresult* result);

}  // namespace flextx::rm::postgres
