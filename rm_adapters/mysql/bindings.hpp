// Values on their way to the server.
#pragma once

#include <flextx/value.hpp>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "rm_adapters/mysql/connection.hpp"
#include "sql/placeholders.hpp"
#include "sql/sql_type.hpp"

namespace flextx::rm::mysql {

// A statement with its parameters as the client library takes them. Throws xa::Failure.
class Bindings {
 public:
  enum class Form {
    bound,
    // As literals. The server takes no two markers for the same expression, as GROUP BY may need it to.
    repeats_written_out,
    integers_written_out,  // so that a statement with no other values need not be prepared
  };

  // The values must outlive this. It may have to ask the server what they are compared with.
  Bindings(Connection& connection, const sql::Placeholders& statement, sql::Dialect dialect,
           const Parameters& parameters, Form form = Form::bound);

  const std::string& sql() const { return sql_; }
  std::vector<MYSQL_BIND>& inputs() { return inputs_; }
  // A byte for each input.
  std::string types() const;
  // Of the packet that carries the inputs, or a little more.
  std::size_t size() const;

 private:
  std::string sql_;
  std::vector<MYSQL_BIND> inputs_;
};

// A session's time zone. The server prints and reads a TIMESTAMP in that zone, and without naming it, so the
// same text is another instant to a session in another. Methods throw xa::Failure.
class TimeZone {
 public:
  // Runs a query for one value.
  using Ask = std::function<Value(const std::string& sql)>;

  // It asks only if it does not know.
  const sql::Annex& learn(const Ask& ask);
  void forget() { name_.reset(); }

  // What a DATETIME has until it is marked. It keeps its digits in any session, but Value::as() wants the
  // zone.
  static const sql::Annex& unmarked();
  // Notes the zone in each TIMESTAMP and DATETIME.
  void mark(const Ask& ask, Row& row);
  void mark(const Ask& ask, Result& result);
  // The values of these names, with each timestamp in this zone. Nothing if they are so already.
  std::optional<Parameters> convert(const Ask& ask, std::span<const std::string> names,
                                    const Parameters& parameters);

 private:
  sql::Annex name_;
};

}  // namespace flextx::rm::mysql
