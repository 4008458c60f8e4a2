#include "rm_adapters/postgres/routines.hpp"

#include <algorithm>

namespace flextx::rm::postgres {

// No name is used twice, since a PREPARE of one that exists would fail the application's transaction.
void Routines::call(std::string& command, std::string_view definition, std::string_view arguments) {
  if (monitor_.take_lost_statements()) forget();
  auto found = names_.find(definition);
  if (found == names_.end()) {
    found = names_.emplace(definition, "flextx_r" + std::to_string(++serial_)).first;
    unconfirmed_.emplace_back(definition);
    command.append("PREPARE ").append(found->second).append(definition).append("; ");
  }
  command.append("EXECUTE ").append(found->second).append(arguments).append("; ");
}

void Routines::note(const Response& response) {
  const auto is_prepare = [](const ResultPtr& result) {
    return std::string_view(PQcmdStatus(result.get())) == "PREPARE";
  };
  if (response.sqlstate == no_such_statement) return forget();
  if (unconfirmed_.empty()) return;
  const auto prepared = static_cast<std::size_t>(std::ranges::count_if(response.results, is_prepare));
  for (std::size_t i = prepared; i < unconfirmed_.size(); ++i) names_.erase(unconfirmed_[i]);
  unconfirmed_.clear();
}

}  // namespace flextx::rm::postgres
