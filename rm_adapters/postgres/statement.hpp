#pragma once

#include <flextx/value.hpp>
#include <map>
#include <memory>
#include <optional>
#include <span>

#include "rm_adapters/postgres/connection.hpp"
#include "rm_adapters/postgres/signatures.hpp"

namespace flextx::rm::postgres {

sql::Dialect dialect_of(PGconn* connection);
// Whether its text shows that it may change the session beyond the end of the transaction.
bool may_leave_state(const sql::Placeholders& statement);
bool can_be_cursor(const sql::Placeholders& statement);

// Finds a statement's :name parameters. Throws xa::Failure if it would begin or end a transaction.
sql::Placeholders scan_statement(PGconn* connection, std::string_view sql);

// Runs statements on one connection, with their parameters bound. Methods throw xa::Failure.
class Statements {
 public:
  // Without `keeps_any`, nothing is prepared on the server.
  explicit Statements(bool keeps_any) : keeps_any_(keeps_any) {}

  // For a connection whose handle the application has had.
  Result execute_alone(PGconn* connection, const sql::Placeholders& statement, const Parameters& parameters);

  // For any other. It keeps statements prepared where that cannot change what they do. What send_ahead() was
  // given goes in the same round trip, and so do the opening commands.
  Result execute(PGconn* connection, const sql::Placeholders& statement, Bindings& bindings,
                 std::span<const std::string> opening);

  // In a transaction, or with the commands that open one. Runs as many of the flight's next statements as can
  // share a round trip. False, with nothing sent, if the next one has to be executed by itself.
  bool execute_together(PGconn* connection, xa::Flight& flight, std::span<const std::string> opening,
                        bool is_private);

  void send_ahead(sql::Placeholders statement, Parameters parameters);
  // Its row count if it has run. If not, it no longer will.
  std::optional<std::int64_t> take_ahead();
  // When the server has dropped the prepared statements.
  void forget();

 private:
  class Execution;
  struct Pipelined;

  // A statement that has run with values of some shape.
  struct Known {
    Signature signature;
    bool is_first_choice = false;
    bool may_be_kept = false;
    std::string name;  // if it is prepared
  };

  using Key = std::pair<std::string, std::string>;  // its text, and that shape with its names

  void make_room();

  const bool keeps_any_;
  std::map<Key, std::shared_ptr<Known>> known_;
  std::size_t on_server_ = 0;
  std::size_t serial_ = 0;
  bool deallocates_ = false;  // with the next round trip
  bool has_set_role_ = false;
  bool prints_floats_exactly_ = false;  // the session did when it was last asked
  std::optional<std::pair<sql::Placeholders, Parameters>> ahead_;
  std::optional<std::int64_t> ahead_count_;
};

}  // namespace flextx::rm::postgres
