#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::xa {

// The rows of flextx_steps. A plan's step, or a branch that the log can replay, commits one together with its
// work, so the row tells whether it has. Belongs to one connection. Methods throw Failure.
class Markers {
 public:
  virtual ~Markers() = default;

  // Outside a branch. require_table() creates the table if it is missing.
  virtual void require_table() = 0;
  virtual std::vector<std::string> list(const std::string& prefix) = 0;
  virtual void erase(std::span<const std::string> keys) = 0;

  // In a branch, before its work: add() will be called for this key, probably with these results. The row may
  // then go with the first statement.
  virtual void expect(const std::string& /*key*/, std::string_view /*results*/) {}
  // In a branch. False if the key has been committed. Waits for another branch that has added it.
  virtual bool add(const std::string& key, std::string_view results) = 0;
  // In a branch, for a key that has been committed. A database may show a commit before it is on disk, so
  // this writes to the row: once its own branch has committed, the earlier one has too.
  virtual std::string confirm(const std::string& key) = 0;

  // After xa_end. Sends a new key, and the checks that a commit would make. What is returned waits for the
  // answer, and throws if the database might yet refuse to commit.
  virtual std::function<void()> logical_prepare(const std::string& key) = 0;
};

}  // namespace flextx::xa
