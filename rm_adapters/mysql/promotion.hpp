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
  bool has_source = false;  // that it is connected to
};

Replication replication_of(Connection& connection);
bool is_read_only(Connection& connection);

// In words that follow the server's name. Empty if there is no reason.
std::string why_not_primary(Connection& connection);
// For a URL with one host, which may rightly lead to a replica. Throws XAER_RMFAIL if that is a
// semi-synchronous one that has lost its source, and was opened for writes too early.
void refuse_early_promotion(Connection& connection);

}  // namespace flextx::rm::mysql
