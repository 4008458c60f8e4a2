// A script's own BEGIN and COMMIT, for which the transaction of `flextx exec` stands in.
#pragma once

#include <flextx/core.hpp>
#include <optional>

#include "cli/words.hpp"
#include "sql/splitter.hpp"

namespace flextx::cli {

// Follows the statements of one script. Methods throw sql::BadScript where leaving out the BEGIN and the
// COMMIT would change what the script means.
class Wrapper {
 public:
  // `is_followed` if a later script runs on the same resource.
  Wrapper(Isolation isolation, bool is_followed) : isolation_(isolation), is_followed_(is_followed) {}

  // Whether the statement is to be sent.
  bool admit(const sql::Splitter::Statement& statement, sql::Dialect dialect);
  // After the last statement.
  void finish() const;

 private:
  void begin(const Words& words, std::size_t line);
  void commit(const Words& words, std::size_t line);

  Isolation isolation_;
  bool is_followed_;
  std::optional<std::size_t> first_work_;  // each of these is a line
  std::optional<std::size_t> begin_;
  std::optional<std::size_t> commit_;
};

}  // namespace flextx::cli
