#pragma once

#include "base/child.hpp"
#include "xa/isolation.hpp"

namespace flextx::rm {

// A dump or a restore by one of the engine's own programs.
class Tool final : public xa::Copying {
 public:
  explicit Tool(base::Child::Command command) : command_(std::move(command)) {}

  // The first call starts it.
  bool advance() override;
  std::string errors() const { return child_ ? child_->errors() : ""; }

 private:
  const base::Child::Command command_;
  std::optional<base::Child> child_;
};

}  // namespace flextx::rm
