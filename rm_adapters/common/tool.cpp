#include "rm_adapters/common/tool.hpp"

#include <sstream>

#include "base/text.hpp"

namespace flextx::rm {

bool Tool::advance() {
  constexpr std::size_t longest_complaint = 2000;
  if (!child_) child_.emplace(command_);
  const std::optional<int> status = child_->status();
  if (status.value_or(0) == 0) return status.has_value();
  std::vector<std::string> complaints;
  std::istringstream lines(child_->errors());
  for (std::string line; std::getline(lines, line);) {
    if (!line.empty() && !line.starts_with("--")) complaints.push_back(line);  // the others tell of progress
  }
  throw std::runtime_error(command_.arguments.front() + " ended with status " + std::to_string(*status) +
                           ": " + base::shorten(base::join(complaints, " "), longest_complaint));
}

}  // namespace flextx::rm
