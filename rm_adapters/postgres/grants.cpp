#include "rm_adapters/postgres/grants.hpp"

#include <boost/algorithm/string/replace.hpp>

namespace flextx::rm::postgres {

// All else that flextx uses is open to every role by default.
std::vector<std::string> least_grants(const std::string& user, xa::Duties duties) {
  // Even in quotes, this name stands for everybody.
  if (user == "public")
    throw xa::Failure(xa::Code::invalid, "public is not a user; name the application's role");
  const std::string to_user = " TO \"" + boost::replace_all_copy(user, "\"", "\"\"") + '"';
  std::vector<std::string> grants;
  const auto grant = [&](const std::string& purpose, const char* rights) {
    grants.push_back("-- " + purpose + "\nGRANT " + rights + to_user);
  };
  grant("For plans and the logical log.", "SELECT, INSERT, UPDATE, DELETE ON flextx_steps");
  grant("For serializable transactions.", "SELECT, INSERT ON flextx_votes");
  if (duties.holds_keys) grant("For idempotency keys.", "SELECT, INSERT, UPDATE, DELETE ON flextx_keys");
  if (duties.holds_log)
    grant("For the table log.", "SELECT, INSERT, UPDATE, DELETE ON flextx_log, flextx_runs");
  return grants;
}

}  // namespace flextx::rm::postgres
