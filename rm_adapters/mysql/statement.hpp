#pragma once

#include <flextx/value.hpp>
#include <map>
#include <memory>
#include <string>

#include "rm_adapters/mysql/bindings.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

class Statement;

sql::Dialect dialect_of(MYSQL* connection);

// Runs statements on one connection. It keeps those that change rows prepared where that is safe, which saves
// a round trip.
class Statements {
 public:
  // Runs one, with its :name parameters bound. Throws xa::Failure. A prepared statement keeps the database
  // and the SQL mode that it was made under, so none is reused unless the connection is private: the
  // application has never had its handle.
  // With a handler, the rows of a query go there as they arrive, and not into the result.
  Result execute(Connection& to, bool is_private, std::string_view sql, const Parameters& parameters,
                 const RowHandler* on_row = nullptr);
  // When the connection has ended.
  void forget() {
    kept_.clear();
    time_zone_.forget();
  }

 private:
  Result run(Connection& to, bool may_keep, const sql::Placeholders& found, const Parameters& parameters,
             const RowHandler* on_row);

  TimeZone time_zone_;
  std::map<std::pair<std::string, std::string>, std::shared_ptr<Statement>> kept_;  // by text and types
};

}  // namespace flextx::rm::mysql
