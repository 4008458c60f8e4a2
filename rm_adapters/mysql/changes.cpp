#include "rm_adapters/mysql/changes.hpp"

#include "rm_adapters/common/session.hpp"

namespace flextx::rm::mysql {
namespace {

// Nothing is read until all has been sent, so the sockets must have room for the commands and the replies.
constexpr std::size_t most_changes = 256;
constexpr std::size_t most_command_bytes = std::size_t{32} * 1024;

constexpr std::size_t usual_reply_to_update = 52;  // with its sentence about the rows, in English

}  // namespace

std::size_t Changes::take(xa::Flight& flight, bool is_private) {
  discard();
  if (!connection_.can_pipeline_work()) return 0;
  connection_.clear_tls_errors();
  std::size_t bytes = 0;
  for (const xa::Flight::Statement& next : flight.rest()) {
    std::optional<Change> change;
    try {
      change = statements_.to_change(connection_, is_private, next.sql, next.parameters);
    } catch (const xa::Failure& failure) {
      // The statement will fail again in its turn. It need not wait for a table's lock again to show that.
      if (changes_.empty() && xa::is_conflict(failure.code())) throw;
    }
    if (!change) break;
    connection_.note_statement(next.sql);
    bytes += changes_.emplace_back(*std::move(change)).command.size();
    if (changes_.size() == most_changes || bytes >= most_command_bytes) break;
  }
  flight_ = &flight;
  stage_ = changes_.empty() ? Stage::done : Stage::unsent;
  return changes_.size();
}

void Changes::discard() {
  stage_ = Stage::done;
  changes_.clear();
  failure_.reset();
}

void Changes::send(bool with_next) try {
  if (stage_ != Stage::unsent) return;
  stage_ = Stage::done;
  std::vector<std::string> commands;
  commands.reserve(changes_.size());
  std::size_t reply_bytes = 0;
  for (Change& change : changes_) {
    commands.push_back(std::move(change.command));
    reply_bytes += change.written.has_word(0, {"update"}) ? usual_reply_to_update : wire::shortest_reply;
  }
  connection_.send_work(commands, reply_bytes, with_next);
  stage_ = Stage::sent;
} catch (const xa::Failure& failure) {
  failure_ = failure;
}

void Changes::receive() try {
  send(false);
  if (std::exchange(stage_, Stage::done) == Stage::sent) read_replies();
} catch (const xa::Failure& loss) {
  if (!failure_) failure_ = loss;
}

void Changes::read_replies() {
  for (const Change& change : changes_) {
    connection_.receive_work();
    try {
      Result result = read_change(connection_.handle(), change);
      if (!failure_) flight_->results.push_back(std::move(result));
    } catch (const xa::Failure& failure) {
      if (!failure_) failure_ = failure;
      if (failure.code() != xa::Code::rb_timeout || &change == &changes_.back()) continue;
      // Each of the rest might wait just as long.
      const std::function<void()> end_session = connection_.interrupt();
      connection_.close();
      succeeds(end_session);
      return;
    }
  }
}

void Changes::finish() {
  receive();
  changes_.clear();
  statements_.close_unkept();
  if (!failure_) return;
  if (failure_->code() != xa::Code::rb_integrity) statements_.forget();  // one of them may be stale
  throw xa::Failure(*failure_);
}

}  // namespace flextx::rm::mysql
