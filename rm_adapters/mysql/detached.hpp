#pragma once

#include <map>
#include <optional>
#include <vector>

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// X'gtrid',X'bqual',format. Throws XAER_INVAL for a format that the server does not take.
std::string to_sql(const xa::Xid& xid);

// The prepared branches whose own connection is gone.
//
// When that connection ends, MariaDB lets go of the XID a moment before InnoDB lets go of the transaction. A
// command from elsewhere in that moment is acknowledged and does nothing. The branch then keeps its locks and
// is listed no more, until the server restarts. So this class keeps away from that moment, and takes no
// acknowledgement for proof. MySQL has the same moment, unless it detaches each branch as it prepares it. The
// number of such a branch's owner is zero.
class DetachedBranches {
 public:
  explicit DetachedBranches(Connection& connection) : connection_(connection) {}

  // What was seen so far says nothing of a new connection or a new branch.
  void invalidate();

  std::vector<xa::Xid> scan();
  void finish(const xa::Xid& xid, Ending ending);
  // False if the connection that prepared a branch was still there. It is told to go.
  bool evict_owner(const ConnectionId& owner);
  // On the branch's own server, and on a successor that has had its prepare.
  xa::Fate fate(const xa::Xid& xid, const ConnectionId& owner);
  xa::Fate fate_on_successor(const xa::Xid& xid);
  // Throws XA_RETRY if it is listed.
  void require_unlisted(const xa::Xid& xid);
  bool may_have_lost(std::vector<ConnectionId> owners);

 private:
  // InnoDB's transactions by their ids, each with the number of its connection, or 0 for none.
  using Holders = std::multimap<std::string, std::uint64_t>;

  bool is_listed(const xa::Xid& xid);
  bool may_be_lost(const ConnectionId& owner);
  std::optional<Holders> lasting_holders();
  std::optional<Holders> transaction_holders();

  Connection& connection_;
  std::map<xa::Xid, base::Instant> listed_since_;
  base::Instant last_eviction_{};
  bool scanned_ = false;
  // Empty inside if the server did not tell.
  std::optional<std::optional<Holders>> holders_;
};

}  // namespace flextx::rm::mysql
