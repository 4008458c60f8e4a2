#pragma once

#include <libpq-fe.h>

#include <functional>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "rm_adapters/common/socket.hpp"
#include "rm_adapters/postgres/handle.hpp"
#include "xa/extension.hpp"

namespace flextx::rm::postgres {

struct ClearResult {
  void operator()(PGresult* result) const { PQclear(result); }
};
using ResultPtr = std::unique_ptr<PGresult, ClearResult>;

inline constexpr std::string_view no_such_statement = "26000";

// All that the server said to one query string.
struct Response {
  std::vector<ResultPtr> results;
  std::string sqlstate;  // empty on success
  std::string message;
  bool is_unreplicated = false;  // the server warned that it had stopped waiting for its standby

  bool failed() const { return !sqlstate.empty(); }

  bool has_tag(std::string_view tag) const;
  // The first result that has columns, or null.
  PGresult* table() const;
  // From that one; empty for NULL.
  std::string value(int column = 0, int row = 0) const;
  int rows() const { return PQntuples(table()); }
};

// A libpq connection whose every wait is bounded. A lost one is closed, and thrown as XAER_RMFAIL.
class Connection {
 public:
  // Checks the URL.
  Connection(std::string url, const xa::Limits& limits);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  PGconn* handle() const { return handle_.get(); }
  const std::string& url() const { return handle_.url(); }
  const xa::Limits& limits() const { return limits_; }
  Socket& socket() { return socket_; }
  Monitor& monitor() { return monitor_; }
  Notices& notices() { return notices_; }
  PGTransactionStatusType status() const { return PQtransactionStatus(handle()); }
  // Whether it leads to a pooler, in either mode. Then no server process is known to be its own, or to last
  // beyond a transaction.
  bool is_pooled() const { return is_pooled_; }
  // What has to follow each BEGIN for that reason, or because it is borrowed.
  const std::vector<std::string>& branch_settings() const { return branch_settings_; }

  bool is_open();
  bool is_surely_alive() { return is_open() && socket_.is_surely_alive(); }
  // Throws, with the server's reason if it gave one, unless the connection is open at both ends.
  void require_open();
  // Also ends the server process of the previous connection, which may hold locks or be about to prepare.
  // `check` comes before the statements of on_connect.
  void open(const std::function<void()>& check = {});
  // Instead of open(): works on the application's connection, and changes none of its settings.
  void borrow(PGconn* connection);
  bool is_borrowed() const { return handle_.is_borrowed(); }
  // Lets go of that connection, and leaves it open.
  void give_back() noexcept;
  // The server, the database and the login, as open() or borrow() found them.
  const std::string& identity() const { return identity_; }
  // Makes the session as it was after open(), in one round trip.
  void reset_session();
  // Sets anew what open() set, if the application has reset it.
  void restore_settings();
  void close() noexcept;
  // Severs the connection. A function that is returned ends its backend, which may be too busy to notice.
  std::function<void()> interrupt();

  // A pooler takes its session back whenever no transaction is open. So an empty one keeps the session.
  static constexpr const char* hold_session = "BEGIN ISOLATION LEVEL READ COMMITTED";
  // After that command.
  void note_held_session() { holds_session_ = status() == PQTRANS_INTRANS; }
  bool holds_session() const { return holds_session_; }
  // If it holds one. Then the next command has to begin with a COMMIT, and runs in that session.
  bool take_held_session() { return std::exchange(holds_session_, false); }
  void release_session() noexcept;

  // Releases a session that is held.
  void send(const std::string& sql);
  // Instead of send(). Each is a command of its own, yet a pooler gives them all one session. After one has
  // failed, the server skips the rest.
  void send_together(std::span<const std::string> commands);
  // The same, and receives. After a failure the connection is closed, so that the pooler lends that session
  // to nobody.
  Response run_all_or_close(std::span<const std::string> commands);
  Response receive();
  Response exchange(const std::string& sql);
  // Throws an error as XAER_RMERR.
  Response query(const std::string& sql);
  std::string literal(std::string_view text) const;

 private:
  void dial();
  template <class Send>
  void transmit(std::size_t size, Send send);
  void pipe(std::span<const std::string> commands, int (*end)(PGconn*));
  ResultPtr next_result(const Response& so_far, base::Instant deadline);
  void add_result(Response& response, ResultPtr result);
  Response identify();
  void configure();
  std::string lock_wait() const;
  void set(const std::string& assignment);
  void evict(const std::string& backend);
  [[noreturn]] void lose(const std::string& reason);
  [[noreturn]] void lose_to_server();

  const xa::Limits limits_;
  Monitor monitor_;
  Notices notices_;
  Socket socket_;
  Handle handle_;
  bool open_ = false;
  bool is_pooled_ = false;
  bool holds_session_ = false;
  bool awaits_sync_ = false;  // of send_together()
  std::vector<std::string> branch_settings_;
  std::string session_settings_;  // what configure() has set, each after a semicolon
  std::string identity_;
  std::string backend_;  // a condition on pg_stat_activity that no other process ever meets, or nothing
};

// Commands that leave together. After one has failed, the server skips the rest.
class Pipeline {
 public:
  explicit Pipeline(PGconn* connection)
      : connection_(connection), is_sound_(PQenterPipelineMode(connection) != 0) {}

  // These return the index of the command's result.
  template <class... Parameters, class... Arguments>
  std::size_t send(int (*function)(PGconn*, Parameters...), Arguments... arguments) {
    is_sound_ = is_sound_ && function(connection_, arguments...) != 0;
    return size_++;
  }
  std::size_t send(const char* sql) {
    return send(PQsendQueryParams, sql, 0, nullptr, nullptr, nullptr, nullptr, 0);
  }
  // Until the transaction ends.
  void set_local(const char* setting, const char* value);

  // One for each command, up to the first failure. That one is null if libpq has no more to say.
  std::vector<ResultPtr> results();

 private:
  PGconn* connection_;
  bool is_sound_;
  std::size_t size_ = 0;
};

inline bool has_failed(const ResultPtr& result) { return PQresultStatus(result.get()) == PGRES_FATAL_ERROR; }
// Throws xa::Failure unless the command has run to its end.
void require_success(PGconn* connection, const ResultPtr& result);

// The statements that flextx adds to the end of a branch. The server keeps them prepared, as parsing and
// planning are most of what they cost. Behind a pooler, or in a borrowed session, they are written out.
class Routines {
 public:
  explicit Routines(Connection& connection) : connection_(connection) {}

  // Appends an EXECUTE and a semicolon, after a PREPARE if it takes one. `definition` is what follows the
  // name in that, with up to nine parameters.
  void call(std::string& command, std::string_view definition,
            const std::vector<std::string>& arguments = {});
  // With the response to each command that has a call.
  void note(const Response& response);
  // When the server has dropped them.
  void forget() {
    names_.clear();
    unconfirmed_.clear();
  }

 private:
  Connection& connection_;
  std::map<std::string, std::string, std::less<>> names_;  // by definition
  std::vector<std::string> unconfirmed_;                   // definitions
  unsigned serial_ = 0;
};

}  // namespace flextx::rm::postgres
