#pragma once

#include <string>

#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// Makes sure that the server's synchronous standby has a prepare or a commit. Success does not say so: a
// session may be set not to wait, and a wait that is cancelled ends with only a warning, which the session
// may be set not to send, or the application may take. Methods throw XAER_RMFAIL if the standby is not known
// to have it.
class Standby {
 public:
  Standby(Connection& connection, Routines& routines) : connection_(connection), routines_(routines) {}

  // Asks whether the server names one, which a reload can change at any time.
  void look();
  // False only if it named none a moment ago.
  bool may_exist() const { return exists_ || base::has_passed(known_until_); }
  // To follow the reason why a reply did not come. Empty if there is no standby.
  std::string hint() const;

  // These append to a command, so that they cost no round trip. The first two make the transaction wait for
  // the disk and the standby, and their row starts with its id.
  void before_prepare(std::string& command);
  void before_commit(std::string& command);
  void after_prepare(std::string& command);

  // With the response to a PREPARE TRANSACTION or a COMMIT that has succeeded.
  void confirm(const Response& response);
  // `has_kept_session` if no pooler can have changed the session since the prepare.
  void confirm_commit_prepared(const Response& response, bool has_kept_session);
  // Waits until the standby has all that the server has shown so far.
  void catch_up();

 private:
  void note(bool exists);
  void await();

  Connection& connection_;
  Routines& routines_;
  bool exists_ = false;
  bool session_waits_ = false;  // outside a transaction, and it warns too; false if that is not known
  base::Instant asked_at_{};
  base::Instant known_until_{};
  base::Instant next_try_{};
};

}  // namespace flextx::rm::postgres
