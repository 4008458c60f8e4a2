#pragma once

#include <flextx/value.hpp>
#include <map>
#include <memory>
#include <string>

#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

class Statement;

// Runs statements on one connection. It keeps those that change rows prepared, which saves a round trip.
class Statements {
 public:
  // Runs one, with its :name parameters bound. Throws xa::Failure. A prepared statement keeps the database
  // and the SQL mode that it was made under, so none is reused unless the connection is private: the
  // application has never had its handle.
  Result execute(Connection& to, bool is_private, std::string_view sql, const Parameters& parameters);
  // When the connection has ended.
  void forget() { kept_.clear(); }

 private:
  std::map<std::string, std::shared_ptr<Statement>> kept_;
};

}  // namespace flextx::rm::mysql
