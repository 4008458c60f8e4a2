#pragma once

#include <span>
#include <string>
#include <string_view>

namespace flextx::xa {

// The rows of flextx_steps. A plan's step commits one together with its work, so the row tells whether it
// has. Belongs to one connection. Methods throw Failure.
class Markers {
 public:
  virtual ~Markers() = default;

  // Outside a branch. Creates the table if it is missing.
  virtual void require_table() = 0;
  // Outside a branch.
  virtual void erase(std::span<const std::string> keys) = 0;

  // In a branch. False if the key has been committed. Waits for another branch that has added it.
  virtual bool add(const std::string& key, std::string_view results) = 0;
  // In a branch, for a key that has been committed. A database may show a commit before it is on disk, so
  // this writes to the row: once its own branch has committed, the earlier one has too.
  virtual std::string confirm(const std::string& key) = 0;
};

}  // namespace flextx::xa
