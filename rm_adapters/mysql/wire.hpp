// The little of the protocol that the adapter speaks by itself: short commands that return no rows. What uses
// the socket is for a connection that is neither encrypted nor compressed.
#pragma once

#include <mysql.h>

#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "rm_adapters/common/socket.hpp"

namespace flextx::rm::mysql::wire {

constexpr std::size_t header_size = 4;                   // three bytes of length, and the packet's number
constexpr std::size_t shortest_reply = header_size + 7;  // an OK

// A command is its code and its arguments. The inputs are those that Bindings makes, each under 64 KiB.
std::string query_command(std::string_view sql);
std::string execute_command(std::uint32_t statement, std::span<const MYSQL_BIND> inputs);
std::string to_packet(std::string_view command);

// False if it could not be sent.
bool send_query(const Socket& socket, std::string_view sql, bool with_next);

// For several commands, of which all but the last are answered at once. It waits only briefly.
void await_answer_after(const Socket& socket, std::size_t earlier_answers);

// The adapter's commands that leave in one packet with the application's next, which saves a round trip. They
// go past the client library, whose buffers are in use by then, so a failure severs the socket and throws
// nothing.
class Pipeline {
 public:
  // `failure` is set if a command fails, other than the insert.
  Pipeline(Socket& socket, base::Duration server_wait, std::optional<std::string>& failure)
      : socket_(socket), server_wait_(server_wait), failure_(failure) {}

  void defer_start(std::vector<std::string> commands) { start_ = std::move(commands); }
  // A short INSERT of one row, which follows the start if there is one.
  void defer_insert(std::string sql) { insert_ = std::move(sql); }
  bool has_deferred() const { return !start_.empty() || !insert_.empty(); }
  // Empty if there is none, or it has been sent.
  std::vector<std::string> take_start() { return std::exchange(start_, {}); }
  // The insert's row count if it has run. If not, it no longer will.
  std::optional<std::int64_t> take_insert();

  // Without `with_next`, a send waits for the replies.
  void send_deferred(bool with_next) { send(take_start(), std::exchange(insert_, {}), with_next); }
  void send(std::span<const std::string> commands, std::string_view insert, bool with_next);
  std::size_t unanswered_commands() const { return unanswered_commands_; }
  void read_replies();
  void forget_connection() {
    start_.clear();
    unanswered_commands_ = 0;
    awaits_insert_ = false;
  }

 private:
  Socket& socket_;
  const base::Duration server_wait_;
  std::optional<std::string>& failure_;
  std::vector<std::string> start_;
  std::string insert_;
  std::size_t unanswered_commands_ = 0;
  bool awaits_insert_ = false;
  std::optional<std::int64_t> inserted_;
};

}  // namespace flextx::rm::mysql::wire
