#pragma once

#include <flextx/value.hpp>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "rm_adapters/mysql/bindings.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

class Statement;

sql::Dialect dialect_of(MYSQL* connection);

// A statement that changes rows and returns none, ready to leave together with others.
struct Change {
  std::string command;
  sql::Placeholders written;
  std::shared_ptr<Statement> prepared;  // null if it goes as text
};

// From the reply that Connection::receive_work() has read. Throws xa::Failure.
Result read_change(MYSQL* connection, const Change& change);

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
  // Nothing if the statement has to be executed by itself. It may ask the server, and throws xa::Failure.
  std::optional<Change> to_change(Connection& to, bool is_private, std::string_view sql,
                                  const Parameters& parameters);
  // When those changes have run.
  void close_unkept() { unkept_.clear(); }
  // When the connection has ended.
  void forget() {
    kept_.clear();
    unkept_.clear();
    time_zone_.forget();
  }

 private:
  Result run(Connection& to, bool may_keep, const sql::Placeholders& found, const Parameters& parameters,
             const RowHandler* on_row);

  using Prepared =
      std::map<std::pair<std::string, std::string>, std::shared_ptr<Statement>>;  // by text and types

  TimeZone time_zone_;
  Prepared kept_;
  Prepared unkept_;  // which serve only changes that leave together
};

}  // namespace flextx::rm::mysql
