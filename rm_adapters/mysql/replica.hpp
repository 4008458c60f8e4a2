#pragma once

#include <string>

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// Makes sure that the server's semi-synchronous replica has a prepare or a commit. Success does not say so:
// the server reports the same when its wait for the replica has timed out or, on MariaDB, been killed. Only
// its counters tell. Methods throw XAER_RMFAIL if the replica is not known to have it.
//
// After a timeout the server waits no more until the replica has caught up, as its administrator has told it
// to. Branches that end in that time are treated as on any server with an asynchronous replica.
class Replica {
 public:
  Replica(const Session& session, Connection& connection) : session_(session), connection_(connection) {}

  void forget_connection();
  // Before a branch is prepared, or committed in one phase.
  void look();
  // Whether that would ask the server.
  bool is_look_due() const;
  // Whether the server waited for a replica then.
  bool is_awaited() const { return before_.waits; }
  // Whether it was set to wait then, even if it had given up.
  bool was_enabled() const { return before_.is_enabled; }
  // These two ask the server.
  bool is_enabled() { return connection_.has_binary_log() && status().is_enabled; }
  bool is_missing() { return connection_.has_binary_log() && status().waits && status().replicas == "0"; }
  void confirm_prepare();
  void confirm_commit();
  // Waits until the replica has all that the server has shown so far.
  void catch_up();

 private:
  struct Status {
    bool is_enabled = false;
    bool waits = false;
    std::string replicas;
    std::string acknowledged;  // of the transactions so far
    std::string unacknowledged;
  };

  Status status();
  Status status_from(const Response& variables);
  void confirm(const Status& after) const;

  const Session& session_;
  Connection& connection_;
  Status before_;
  base::Instant known_until_{};
};

}  // namespace flextx::rm::mysql
