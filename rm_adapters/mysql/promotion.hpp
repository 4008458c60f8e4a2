// Whether a server may be taken for the primary. A replica that has yet to apply its relay log lacks prepared
// branches and decisions that the old primary has acknowledged, although it may take writes already.
#pragma once

#include <string>

namespace flextx::rm::mysql {

class Connection;

// Of a server's own part as a replica, over all its sources.
struct Replication {
  bool is_visible = false;  // to this user; if not, the rest says nothing
  bool is_running = false;  // either the receiver or the applier
  bool has_backlog = false;
};

Replication replication_of(Connection& connection);
bool is_read_only(Connection& connection);

// Each says why not, in words that follow the server's name, and is empty if there is no reason.
std::string why_not_promoted(const Replication& replication, bool is_mariadb);
std::string why_not_primary(Connection& connection);

}  // namespace flextx::rm::mysql
