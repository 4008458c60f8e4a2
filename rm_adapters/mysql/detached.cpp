#include "rm_adapters/mysql/detached.hpp"

#include <mysqld_error.h>

#include <algorithm>
#include <boost/algorithm/hex.hpp>
#include <limits>
#include <thread>

#include "base/scope.hpp"
#include "rm_adapters/common/number.hpp"

namespace flextx::rm::mysql {
namespace {

using namespace std::chrono_literals;
using xa::Code;
using xa::Failure;

// How long a branch is left alone after its connection was last known to be there.
constexpr base::Duration settling_time = 100ms;
// InnoDB refreshes its list of transactions only when nobody has read it for 100 ms.
constexpr base::Duration refresh_time = 110ms;
constexpr int refresh_attempts = 3;

void append_hex_literal(std::string& sql, std::string_view bytes) {
  const std::size_t start = sql.append("X'").size();
  sql.append(2 * bytes.size(), '0').append("',");
  boost::algorithm::hex(bytes.begin(), bytes.end(), sql.data() + start);
}

}  // namespace

std::string to_sql(const xa::Xid& xid) {
  if (xid.format() < 0 || xid.format() > std::numeric_limits<std::int32_t>::max()) {
    throw Failure(Code::invalid, "the server takes formatIDs from 0 to 2147483647 only");
  }
  std::string sql;
  sql.reserve(std::size_t{3} * XIDDATASIZE);
  append_hex_literal(sql, xid.gtrid());
  append_hex_literal(sql, xid.bqual());
  sql += std::to_string(xid.format());
  return sql;
}

void DetachedBranches::invalidate() {
  scanned_ = false;
  holders_.reset();
}

std::vector<xa::Xid> DetachedBranches::scan() {
  invalidate();
  const Response listed = connection_.query("XA RECOVER");
  const base::Instant now = std::chrono::steady_clock::now();
  std::vector<xa::Xid> xids;
  std::map<xa::Xid, base::Instant> since;
  for (const auto& row : listed.rows) {
    const std::string_view data = row.at(3);
    const auto gtrid_size = require_number<std::size_t>(row[1]);
    if (gtrid_size > data.size() || require_number<std::size_t>(row[2]) != data.size() - gtrid_size)
      throw unexpected_reply(row[1] + " and " + row[2], "the lengths of an XID's parts");
    const xa::Xid& xid =
        xids.emplace_back(require_number<long>(row[0]), data.substr(0, gtrid_size), data.substr(gtrid_size));
    const auto known = listed_since_.find(xid);
    since.emplace(xid, known != listed_since_.end() ? known->second : now);
  }
  listed_since_ = std::move(since);
  scanned_ = true;
  return xids;
}

bool DetachedBranches::is_listed(const xa::Xid& xid) {
  scan();
  return listed_since_.contains(xid);
}

bool DetachedBranches::evict_owner(const ConnectionId& owner) {
  if (owner.number == 0 || !connection_.evict(owner)) return true;
  last_eviction_ = std::chrono::steady_clock::now();
  return false;
}

void DetachedBranches::finish(const xa::Xid& xid, Ending ending) {
  const std::string command = (ending == Ending::commit ? "XA COMMIT " : "XA ROLLBACK ") + to_sql(xid);
  const Failure absent(Code::unknown_xid, "the server has no such prepared branch");
  if (!listed_since_.contains(xid) && !is_listed(xid)) throw Failure(absent);
  std::this_thread::sleep_until(std::max(listed_since_.at(xid), last_eviction_) + settling_time);

  const Response response = connection_.exchange(command);
  // A branch that changed no row answers either command with "rolled back", and either is true of it.
  if (!response.failed() || response.error == ER_XA_RBROLLBACK) {
    listed_since_.erase(xid);
    return;
  }
  if (response.error != ER_XAER_NOTA) throw try_later(ending, response.message);
  listed_since_.erase(xid);
  if (!is_listed(xid)) throw Failure(absent);
  throw try_later(ending, "the connection that prepared the branch still holds it");
}

void DetachedBranches::require_unlisted(const xa::Xid& xid) {
  if ((!scanned_ || listed_since_.contains(xid)) && is_listed(xid))
    throw Failure(Code::retry, "the branch is still prepared");
}

xa::Fate DetachedBranches::fate(const xa::Xid& xid, const ConnectionId& owner) {
  require_unlisted(xid);
  return may_be_lost(owner) ? xa::Fate::unconfirmed : xa::Fate::gone;
}

// An earlier scan may have come before the applier prepared the branch. MariaDB's applier also lets go of a
// branch as a connection that ends does. But with several hosts, no command goes to a server whose applier
// runs.
xa::Fate DetachedBranches::fate_on_successor(const xa::Xid& xid) {
  invalidate();
  require_unlisted(xid);
  if (!connection_.is_mariadb()) return xa::Fate::gone;
  holders_ = lasting_holders();
  const bool may_be_held =
      *holders_
          ? std::ranges::any_of(**holders_, [](const auto& transaction) { return transaction.second == 0; })
          : !connection_.has_several_hosts();
  return may_be_held ? xa::Fate::unconfirmed : xa::Fate::gone;
}

// While its owner is there, no other connection can have been told to commit a branch.
bool DetachedBranches::may_have_lost(std::vector<ConnectionId> owners) {
  invalidate();
  std::erase_if(owners, [](const ConnectionId& owner) { return owner.number == 0; });
  std::ranges::sort(owners, {}, &ConnectionId::token);
  owners.erase(std::unique(owners.begin(), owners.end()), owners.end());
  return std::ranges::any_of(connection_.absent_among(owners),
                             [this](const ConnectionId& owner) { return may_be_lost(owner); });
}

bool DetachedBranches::may_be_lost(const ConnectionId& owner) {
  if (owner.number == 0) return false;
  // After a restart every prepared branch is listed, and no earlier connection is left to confuse a commit.
  const std::uint64_t start = connection_.id().server_start;
  if (owner.server_start != 0 && start != 0 && owner.server_start != start) return false;

  // A lost branch would show in InnoDB, under its old connection or under none.
  if (!holders_) holders_ = lasting_holders();
  return !*holders_ || std::ranges::any_of(**holders_, [&](const auto& transaction) {
    return transaction.second == 0 || transaction.second == owner.number;
  });
}

// On a busy MySQL there is nearly always a branch that has just been prepared, and so has no connection. A
// lost one stays for good, so a second look tells them apart.
std::optional<DetachedBranches::Holders> DetachedBranches::lasting_holders() {
  std::optional<Holders> holders = transaction_holders();
  const auto is_detached = [](const auto& transaction) { return transaction.second == 0; };
  if (connection_.is_mariadb() || !holders || std::ranges::none_of(*holders, is_detached)) return holders;
  std::this_thread::sleep_for(refresh_time);
  if (const std::optional<Holders> later = transaction_holders())
    std::erase_if(*holders, [&](const auto& transaction) { return !later->contains(transaction.first); });
  return holders;
}

// Processes that looked at the same time would keep the list stale for each other, so they take turns. One
// that is paused may have the turn for long, and the others then go on without it.
std::optional<DetachedBranches::Holders> DetachedBranches::transaction_holders() {
  const char* const patience = connection_.limits().server_wait >= 2s ? "1" : "0";
  connection_.exchange(std::string("DO GET_LOCK('flextx innodb_trx', ") + patience + ")");
  const base::Defer end_turn(
      [this] { succeeds([this] { connection_.exchange("DO RELEASE_LOCK('flextx innodb_trx')"); }); });
  for (int attempt = 0; attempt < refresh_attempts; ++attempt) {
    if (attempt > 0) std::this_thread::sleep_for(refresh_time);
    // The list is fresh if it shows this very statement.
    const std::string mark =
        "flextx " + std::to_string(std::chrono::steady_clock::now().time_since_epoch().count());
    connection_.query("START TRANSACTION WITH CONSISTENT SNAPSHOT");
    // The LIMIT overrides sql_select_limit.
    const Response list = connection_.exchange(
        "SELECT '" + mark +
        "', trx_mysql_thread_id, trx_query, trx_id FROM information_schema.innodb_trx LIMIT 4294967295");
    connection_.query("COMMIT AND NO CHAIN NO RELEASE");
    if (list.failed()) break;  // it takes the PROCESS privilege

    Holders holders;
    bool fresh = false;
    for (const auto& row : list.rows) {
      const auto holder = require_number<std::uint64_t>(row.at(1));
      fresh |= holder == connection_.id().number && row.at(2).find(mark) != std::string::npos;
      holders.emplace(row.at(3), holder);
    }
    if (fresh) return holders;
  }
  return std::nullopt;
}

}  // namespace flextx::rm::mysql
