#include "rm_adapters/mysql/wire.hpp"

#include <cstring>
#include <vector>

#include "base/bytes.hpp"

namespace flextx::rm::mysql::wire {
namespace {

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

void add_value(base::Encoder& command, const MYSQL_BIND& input) {
  if (input.buffer_type == MYSQL_TYPE_NULL) return;
  if (input.buffer_type == MYSQL_TYPE_LONGLONG || input.buffer_type == MYSQL_TYPE_DOUBLE) {
    std::uint64_t bits = 0;
    std::memcpy(&bits, input.buffer, sizeof bits);
    command.u64(bits);
    return;
  }
  constexpr std::size_t longest_in_one_byte = 250;
  constexpr std::uint8_t two_bytes_follow = 252;
  const std::size_t size = input.buffer_length;
  if (size > longest_in_one_byte) command.u8(two_bytes_follow);
  command.u8(static_cast<std::uint8_t>(size));
  if (size > longest_in_one_byte) command.u8(static_cast<std::uint8_t>(size >> 8U));
  command.raw({static_cast<const char*>(input.buffer), size});
}

}  // namespace

std::string query_command(std::string_view sql) { return base::Encoder().u8(COM_QUERY).raw(sql).take(); }

std::string execute_command(std::uint32_t statement, std::span<const MYSQL_BIND> inputs) {
  base::Encoder command;
  command.u8(COM_STMT_EXECUTE).u32(statement).u8(CURSOR_TYPE_NO_CURSOR).u32(1);  // once
  if (inputs.empty()) return command.take();
  std::vector<std::uint8_t> nulls((inputs.size() + 7) / 8);
  for (std::size_t i = 0; i < inputs.size(); ++i) {
    if (inputs[i].buffer_type == MYSQL_TYPE_NULL) nulls[i / 8] |= static_cast<std::uint8_t>(1U << (i % 8));
  }
  for (const std::uint8_t byte : nulls) command.u8(byte);
  command.u8(1);  // the types follow, and none is unsigned
  for (const MYSQL_BIND& input : inputs) command.u8(static_cast<std::uint8_t>(input.buffer_type)).u8(0);
  for (const MYSQL_BIND& input : inputs) add_value(command, input);
  return command.take();
}

std::string to_packet(std::string_view command) {
  return base::Encoder().u32(static_cast<std::uint32_t>(command.size())).raw(command).take();
}

bool send_query(const Socket& socket, std::string_view sql, bool with_next) {
  return socket.send(to_packet(query_command(sql)), with_next);
}

void await_answer_after(const Socket& socket, std::size_t earlier_answers) {
  socket.wait_for_bytes(static_cast<int>((earlier_answers * shortest_reply) + 1),
                        base::deadline_in(std::chrono::milliseconds(10)));
}

std::optional<std::int64_t> Pipeline::take_insert() {
  insert_.clear();
  return std::exchange(inserted_, std::nullopt);
}

void Pipeline::send(std::span<const std::string> commands, std::string_view insert, bool with_next) {
  unanswered_commands_ = commands.size();
  awaits_insert_ = !insert.empty();
  std::string packets;
  for (const std::string& command : commands) packets += to_packet(query_command(command));
  if (awaits_insert_) packets += to_packet(query_command(insert));
  if (!socket_.send(packets, with_next)) socket_.sever();
  if (!with_next) read_replies();
}

void Pipeline::read_replies() {
  if (unanswered_commands_ == 0 && !awaits_insert_) return;
  const base::Instant deadline = base::deadline_in(server_wait_);
  for (std::size_t left = std::exchange(unanswered_commands_, 0); left > 0; --left) {
    failure_ = read_answer(socket_, deadline).failure;
    if (!failure_) continue;
    socket_.sever();
    break;
  }
  if (!std::exchange(awaits_insert_, false)) return;
  // An insert that failed is run again in the ordinary way, which reports it.
  const Answer answer = read_answer(socket_, deadline);
  if (answer.is_lost) socket_.sever();
  if (!answer.failure && !failure_) inserted_ = answer.changed_one_row ? 1 : 0;
}

}  // namespace flextx::rm::mysql::wire
