#pragma once

#include <optional>
#include <vector>

#include "rm_adapters/mysql/statement.hpp"

namespace flextx::rm::mysql {

// The statements of a flight that leave together. They are those that change rows and return none.
//
// The server goes on after one has failed. None of the rest can commit by itself, even after a deadlock has
// undone the branch, because the session stays in the branch until XA ROLLBACK.
class Changes {
 public:
  Changes(Connection& connection, Statements& statements)
      : connection_(connection), statements_(statements) {}

  // Takes as many of the flight's next statements as can go together, and returns their number. If there are
  // any, the flight has to last until finish() or discard().
  std::size_t take(xa::Flight& flight, bool is_private);
  bool are_unsent() const { return stage_ == Stage::unsent; }
  void discard();

  // Each of these does what is left of those before it. Only the last throws.
  void send(bool with_next);
  void receive();
  void finish();

 private:
  enum class Stage { done, unsent, sent };

  void read_replies();

  Connection& connection_;
  Statements& statements_;
  Stage stage_ = Stage::done;
  xa::Flight* flight_ = nullptr;
  std::vector<Change> changes_;
  std::optional<xa::Failure> failure_;
};

}  // namespace flextx::rm::mysql
