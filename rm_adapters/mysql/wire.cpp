#include "rm_adapters/mysql/wire.hpp"

#include <mysql.h>

#include "base/bytes.hpp"

namespace flextx::rm::mysql::wire {
namespace {

constexpr std::size_t header_size = 4;                   // three bytes of length, and the packet's number
constexpr std::size_t shortest_reply = header_size + 7;  // an OK
constexpr std::size_t message_offset =
    header_size + 9;  // in an error: after FF, the code, # and the SQLSTATE

struct Answer {
  std::optional<std::string> failure;
  bool is_lost = false;
  bool changed_one_row = false;
};

// Takes exactly one reply from the socket.
Answer read_answer(const Socket& socket, base::Instant deadline) {
  std::string packet;
  if (socket.fill(packet, shortest_reply, deadline) &&
      socket.fill(packet, header_size + (base::Decoder(packet).u32() & 0xFF'FFFFU), deadline)) {
    if (packet[header_size] == 0) return {.changed_one_row = packet[header_size + 1] == 1};
    if (packet.size() > message_offset) return {packet.substr(message_offset)};
  }
  return {"the connection to the server was lost", true};
}

}  // namespace

bool send_query(const Socket& socket, std::string_view sql, bool with_next) {
  return socket.send(
      base::Encoder().u32(static_cast<std::uint32_t>(sql.size() + 1)).u8(COM_QUERY).raw(sql).bytes(),
      with_next);
}

void await_second_answer(const Socket& socket) {
  socket.wait_for_bytes(shortest_reply + 1, base::deadline_in(std::chrono::milliseconds(10)));
}

std::optional<std::int64_t> Pipeline::take_insert() {
  insert_.clear();
  return std::exchange(inserted_, std::nullopt);
}

void Pipeline::send(std::string_view command, std::string_view insert, bool with_next) {
  unread_ = insert.empty() ? Unread::command : (command.empty() ? Unread::insert : Unread::both);
  const bool is_sent = (command.empty() || send_query(socket_, command, with_next || !insert.empty())) &&
                       (insert.empty() || send_query(socket_, insert, with_next));
  if (!is_sent) socket_.sever();
  if (!with_next) read_replies();
}

void Pipeline::read_replies() {
  if (unread_ == Unread::none) return;
  const base::Instant deadline = base::deadline_in(server_wait_);
  if (awaits_command()) {
    failure_ = read_answer(socket_, deadline).failure;
    if (failure_) socket_.sever();
  }
  if (std::exchange(unread_, Unread::none) == Unread::command) return;
  // An insert that failed is run again in the ordinary way, which reports it.
  const Answer answer = read_answer(socket_, deadline);
  if (answer.is_lost) socket_.sever();
  if (!answer.failure && !failure_) inserted_ = answer.changed_one_row ? 1 : 0;
}

}  // namespace flextx::rm::mysql::wire
