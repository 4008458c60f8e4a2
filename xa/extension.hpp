// What XA lacks, as capabilities beside the switch. An adapter supplies those that its resource has. A
// foreign switch has none, and still takes part in commits and in recovery.
#pragma once

#include <xa.h>

#include <algorithm>
#include <flextx/isolation.hpp>
#include <flextx/value.hpp>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/check.hpp"
#include "base/clock.hpp"
#include "sql/placeholders.hpp"
#include "xa/code.hpp"
#include "xa/isolation.hpp"
#include "xa/tables.hpp"
#include "xa/xid.hpp"

namespace flextx::xa {

// When a pooled connection is rid of what its last borrower has set.
enum class Reset { never, after_change, always };

// What a connection is told besides its URL.
struct Limits {
  base::Duration lock_wait = std::chrono::seconds(10);    // for a lock that another transaction holds
  base::Duration server_wait = std::chrono::seconds(20);  // for a connection, or the reply to an XA call
  bool must_prepare = true;                               // or else a server that cannot is accepted
  bool checks_at_once = false;                            // no constraint is deferred to the commit
  bool serves_log = false;       // and only that, so a transaction ends after silence()
  bool shares_sessions = false;  // the URL is said to lead to a pooler in transaction mode
  std::string direct_url;        // to the same database, past that pooler; it may be the URL itself
  std::string pooled_url;        // on a connection that goes past the pooler, the way through it
  Reset reset = Reset::never;
  std::vector<std::string> on_connect;    // statements for each new session
  std::function<std::string()> password;  // asked for each new session; empty if it is left to the URL

  // After this long without a word from an incarnation, the server of a table log lets go of its lock.
  std::chrono::seconds silence() const {
    return std::clamp(std::chrono::ceil<std::chrono::seconds>(server_wait), std::chrono::seconds(2),
                      std::chrono::seconds(3600));
  }
};

struct BranchOptions {
  Isolation isolation = Isolation::database_default;
  bool is_read_only = false;
  bool guards_commit = false;  // a COMMIT that the application sends itself has to fail
  std::string label;
  // The branch does the work of several batches. A flight then has to fail if one of them would pass a
  // deferred constraint only because of another.
  bool is_combined = false;
  // Zero for none. It is for a server that would not tell otherwise which statement of a flight is slow.
  base::Duration statement_timeout{};
  bool orders_commit = false;  // see CommitOrder

  bool operator==(const BranchOptions&) const = default;
};

// Statements that are known up front, so that they need no round trip each.
struct Flight {
  struct Statement {
    std::string_view sql;
    const Parameters& parameters;
    bool ends_batch = false;
  };

  std::vector<Statement> statements;
  std::vector<Result> results;  // of those that have succeeded, so a failure is that of the next one

  std::span<const Statement> rest() const { return std::span(statements).subspan(results.size()); }
};

enum class Role {
  writer,  // may have changed durable state, so it must vote
  reader,  // has not, and can stay open and unprepared until the decision
};

// What became of a branch that was prepared and is listed no longer.
enum class Fate {
  committed,
  rolled_back,
  gone,         // finished for good; the database cannot say how
  unconfirmed,  // may yet come back as prepared
};

// Where phase two of a prepared branch can run.
enum class Affinity {
  none,        // on any connection
  connection,  // on its own, but the reply may be left unread while the application goes on
  caller,      // on its own, before the application goes on
};

enum class Savepoint { set, release, roll_back };

// Between two sessions of one server.
struct LockWait {
  std::uint64_t waiter;
  std::uint64_t holder;
  std::string identity;  // which differs if the same two meet again
};

// What a prepared branch has locked, and who waits for it, in words for an operator.
struct BranchLocks {
  std::vector<std::string> held;
  std::vector<std::string> waiters;
  std::string unseen;  // what the server does not tell, and why
};

// What a resource does for its manager, besides taking part in transactions.
struct Duties {
  bool holds_log = false;
  bool holds_keys = false;
};

// One line of `flextx doctor`.
struct Finding {
  enum class Level {
    ok,
    advice,
    fault,  // a guarantee is weakened
    fatal,  // xa_open refuses
  };

  Level level;
  std::string check;
  std::string detail;
  std::string cure;
};

// Each capability belongs to one connection, and its methods throw Failure.

// Without this, a branch keeps its locks after a timeout or a deadlock until its application calls again.
// Only these methods may overlap with another call on the connection.
class Cancel {
 public:
  virtual ~Cancel() = default;
  // Ends the active branch from another thread, so that nothing sent afterwards can commit. The function that
  // is returned, if any, does the part that has to wait for the server, and may outlive this object.
  virtual std::function<void()> interrupt() = 0;
  // Only the part of interrupt() that does not wait. It may overlap with a reconnection as well.
  virtual void sever() { interrupt(); }
};

// Without this, a transaction that uses the adapter's resource cannot nest.
class Savepoints {
 public:
  virtual ~Savepoints() = default;
  // Why the active branch could not commit as it stands, as far as can be told without a round trip.
  virtual base::Refusal pending_error() = 0;
  // For the child at that depth. A rollback releases the savepoint as well, and may cure a pending error.
  virtual void savepoint(Savepoint action, std::size_t depth) = 0;
};

// Without this, a branch that xa_recover no longer lists is taken to have followed the decision.
class Takeover {
 public:
  virtual ~Takeover() = default;
  // Identifies the branch that was prepared last. It is logged with the decision, for the methods below.
  virtual std::string prepare_token() const = 0;
  // Makes the connection that prepared a branch let go of it. False if that takes longer.
  virtual bool evict_owner(std::string_view /*prepare_token*/) { return true; }
  // Throws with XA_RETRY if the branch turns out to be prepared still.
  virtual Fate fate(const Xid& xid, std::string_view prepare_token) = 0;
  // Whether any of these branches, which are listed no longer, may have the fate Fate::unconfirmed.
  virtual bool may_have_lost(const std::set<std::string>& /*prepare_tokens*/) { return false; }
};

// Without this, only a timeout ends a deadlock that runs through the resource.
class LockWaits {
 public:
  virtual ~LockWaits() = default;
  // The server's number for this connection. Zero if it is not known.
  virtual std::uint64_t session() = 0;
  // Of the whole server. It is called outside a branch.
  virtual std::vector<LockWait> lock_waits() = 0;
  // Outside a branch.
  virtual BranchLocks locks_of(const Xid& /*prepared*/) { return {.unseen = "its adapter cannot tell"}; }
};

// Without this, `flextx doctor` tries only xa_open and xa_recover.
class Checks {
 public:
  virtual ~Checks() = default;
  // Needs no xa_open.
  virtual std::vector<Finding> diagnose() = 0;
  // The statements that give a user the least that flextx needs. Does no I/O.
  virtual std::vector<std::string> grants(const std::string& /*user*/, Duties /*duties*/) const { return {}; }
};

// SQL, and flextx's own tables. execute(), steps that commit early, the logical log and the table log need
// it. A connection has it exactly if its driver names a family of SQL.
class SqlDatabase {
 public:
  virtual ~SqlDatabase() = default;
  // Throws with XAER_INVAL if the statement was refused before it ran, and with XA_RBINTEGRITY if a server
  // failed it for the data that it met. After a conflict, the code is one for which is_conflict() holds.
  virtual Result execute(std::string_view sql, const Parameters& parameters) = 0;
  // The same, but it hands each row over instead of keeping it, and returns the row count. The handler does
  // not use this connection. What the handler throws passes through, and the branch goes on.
  virtual std::int64_t stream(std::string_view sql, const Parameters& parameters, const RowHandler& on_row) {
    const Result whole = execute(sql, parameters);
    for (const RowView row : whole) on_row(row);
    return whole.row_count;
  }
  // Does what execute() would do for each statement in turn, and throws for the first that fails. Later ones
  // may have run by then, so the branch has to roll back.
  virtual void run(Flight& flight) {
    for (const Flight::Statement& next : flight.rest())
      flight.results.push_back(execute(next.sql, next.parameters));
  }
  // The same, but it may return once the statements have been sent. A function that is returned then finishes
  // the flight, and throws as run() does. Nothing else may use the connection until that has been called.
  virtual std::function<void()> start(Flight& flight) {
    run(flight);
    return nullptr;
  }
  // The same for the last work of a branch, some of which may be left to go with its xa_prepare. Until the
  // function has returned, a vote to commit means nothing, and the branch takes only xa_end and xa_prepare.
  virtual std::function<void()> run_with_prepare(Flight& flight) {
    run(flight);
    return nullptr;
  }
  // Whether a statement of the active branch has lost to another transaction, perhaps on the native handle.
  // Does no I/O.
  virtual bool has_met_conflict() { return false; }
  // Throws what xa_end would fail with. If it returns, the active branch takes further statements.
  virtual void require_sound_branch() {}
  // As the session is set now.
  virtual sql::Dialect dialect() { return sql::Dialect::standard(); }
  // Outside a branch, for those that follow.
  virtual void set_options(const BranchOptions& /*options*/) {}
  // Outside a branch. Names the server and the database for Driver::adopt, in words that a person can read.
  virtual std::string identity() { return ""; }
  // Before xa_start. The branch will run nothing but these and its marker, and will not be asked to prepare.
  virtual void foresee(std::span<const std::string_view> /*statements*/) {}
  // Whether the application has a transaction of its own open, and has not been told that it is lost.
  // It matters only where a connection can be lost.
  virtual bool has_local_work() { return false; }

  virtual Markers& markers() = 0;
  virtual KeyTable& keys() = 0;
  virtual LogTables& log_tables() = 0;
  // The statements that create flextx's tables, other than those of the log and the keys.
  virtual std::vector<std::string> schema() const = 0;
};

// Null for each that the resource lacks.
struct Capabilities {
  Cancel* cancel = nullptr;
  Savepoints* savepoints = nullptr;
  Takeover* takeover = nullptr;
  LockWaits* lock_waits = nullptr;
  Checks* checks = nullptr;
  SqlDatabase* database = nullptr;
  CommitOrder* commit_order = nullptr;
  Snapshots* snapshots = nullptr;
  Backups* backups = nullptr;
};

// What an adapter adds to the switch, for one connection.
class Extension {
 public:
  virtual ~Extension() = default;

  // They live as long as this object.
  virtual Capabilities capabilities() { return {}; }
  // Why the last XA call on this connection failed; empty if there is nothing to add to its code.
  virtual std::string error() const = 0;
  virtual DatabaseError cause() const { return {}; }
  // The client library's handle, if there is one. It stays the same across reconnects.
  virtual void* native() { return nullptr; }
  // Of the active branch.
  virtual Role role() { return Role::writer; }
  virtual Affinity affinity() const { return Affinity::none; }
  // Outside a branch, as Limits::reset asks. False if it takes a new connection to do so. Never throws.
  virtual bool reset_session() { return true; }
  // Behind a pooler, a connection keeps its server's session after a prepare, and before a snapshot, because
  // those who wait for it could take all the others. This gives the session back if nothing has used it.
  virtual void release_session() noexcept {}
  // For a connection from Driver::adopt: leaves the application's handle as it was found, and never touches
  // it again. If its branch could not be ended, the handle's connection is cut instead.
  virtual void return_handle() noexcept {}
};

// A connection that any thread may use, one at a time, by passing `rmid` to the switch.
struct Connection {
  int rmid;
  std::shared_ptr<Extension> extension;
};

// What the coordinator has to know of a resource besides its switch. A foreign switch has the defaults.
struct Traits {
  bool has_server = false;        // which can hang, and whose sessions can wait for each other's locks
  bool single_writer = false;     // while a branch is open, no other connection may be able to write
  bool times_statements = false;  // it keeps to BranchOptions::statement_timeout
  bool starts_flights = false;    // its SqlDatabase::start() can return early
  bool tells_readers = false;     // its role() can call a branch that has read something a reader
};

struct Driver {
  const xa_switch_t* entries = nullptr;
  // Checks the URL and does no I/O; xa_open connects. Empty for a foreign switch.
  std::function<Connection(const std::string& url, const Limits& limits)> reserve;
  std::optional<sql::Dialect::Family> family;  // none if the resource takes no SQL
  Traits traits;
  // Like reserve(), for one branch on a handle of the application's own. xa_open fails unless the handle is
  // idle and has that SqlDatabase::identity(). Empty if the adapter cannot do that.
  std::function<Connection(const std::string& url, const Limits& limits, void* handle,
                           const std::string& identity)>
      adopt;
};

}  // namespace flextx::xa
