#pragma once

#include <deque>
#include <optional>
#include <set>
#include <span>

#include "tests/simulation/world/deed.hpp"
#include "tests/simulation/world/standby.hpp"
#include "tests/simulation/world/tables.hpp"
#include "xa/extension.hpp"
#include "xa/switch.hpp"

namespace flextx::test {

enum class Dialect {
  postgres,  // knows the fate of a finished branch, and may have a synchronous standby
  mariadb,   // pins a branch to its connection, acknowledges falsely, and does not sync a rollback
  generic,   // XA and no more: it cannot tell a fate, but remembers a heuristic outcome
};

// The two ends of a connection. Each learns late that the other has gone.
struct Session {
  const Process* client = nullptr;
  bool client_open = true;
  bool server_open = true;
  Time busy_until{};  // when the last command that was sent arrives
};

struct Marker {
  std::string key;
  std::string results;
  bool came_back = false;  // at a failover, after it was erased
};

struct ServerBranch {
  // A hidden branch is prepared, but cannot be listed or finished until the server restarts.
  enum class State { active, prepared, hidden, committed, rolled_back, mixed };

  xa::Xid xid;
  Dialect dialect;
  Session* owner;
  std::size_t number;
  unsigned epoch;  // how often the server had restarted when the branch began
  State state = State::active;
  std::optional<std::size_t> work;     // what the application wrote in it
  std::optional<xa::Code> remembered;  // until xa_forget
  bool by_hand = false;                // an administrator finished it
  bool rollback_unsynced = false;
  bool denied_to_owner = false;  // its own connection was answered XAER_NOTA
  std::vector<Deed> deeds;
  std::vector<Marker> markers;   // until they are erased
  bool has_touched_row = false;  // of a log or a marker, so that its commit waits for the standby
  bool has_prepared = false;
  bool is_logically_prepared = false;
  bool was_replayed = false;        // and counts as committed
  ServerBranch* repeats = nullptr;  // whose statement it has run again
  // Of a tree's transaction, with how many there were at each savepoint.
  std::vector<std::size_t> writes;
  std::vector<std::size_t> savepoints;
  bool is_associated = true;
  std::optional<std::int64_t> helper_number;  // if it is a helper
  const ServerBranch* helper = nullptr;       // that it relies on
  std::set<std::size_t> view;                 // of a snapshot: the branches that it sees, by number
  Time lease_end{};                           // of a barrier

  bool has_written() const { return work || !writes.empty(); }
  bool is_over() const { return state >= State::committed; }
  std::span<const Marker> committed_markers() const {
    return std::span(markers).first(state == State::committed && !was_replayed ? markers.size() : 0);
  }
};

std::ostream& operator<<(std::ostream& out, const ServerBranch& branch);

// A database server, as flextx's adapter for it makes it appear. Its methods take no time.
class Server {
 public:
  // Hears of each commit or rollback that reaches a branch that is not yet finished and forgotten.
  // Also of each request for a vote, and each yes.
  struct Witness {
    std::function<void(const ServerBranch&, bool commit)> heard;
    std::function<void(const ServerBranch&)> asked;
    std::function<void(const ServerBranch&, bool in_one_phase)> agreed;
    std::function<void(ServerBranch& original)> replayed;
  };

  struct KeyWrite {
    std::string id;
    xa::KeyTable::Row row;
    const ServerBranch* branch;
  };

  Server(Environment& env, Dialect dialect, Witness witness);

  std::vector<KeyWrite> key_writes;  // in their order; see KeyClient

  Dialect dialect() const { return dialect_; }
  const std::deque<ServerBranch>& branches() const { return branches_; }
  ServerBranch& branch(std::size_t number) { return branches_.at(number); }
  Tables& tables() { return tables_; }
  const Tables& tables() const { return tables_; }
  ServerBranch* find(const xa::Xid& xid);
  // The branch of that XID's transaction in which a statement would now run, if any.
  ServerBranch* find_associated(const xa::Xid& xid);

  // The branch that has this marker, and has committed or may yet.
  ServerBranch* find_marker(std::string_view key);

  void erase_marker(std::string_view key);

  // Null while the server is down.
  Session* connect();
  void hang_up(Session& session);
  void hang_up(const Process& client);

  xa::Code execute(Session& session, xa::Call call, const xa::Xid& xid);
  // False if the branch could not have committed.
  bool logical_prepare(ServerBranch& branch, const std::string& key);
  std::vector<xa::Xid> scan() const;
  bool evict_owner(const Session& asking, std::size_t branch);
  // Empty if the branch is still prepared.
  std::optional<xa::Fate> fate(std::size_t branch) const;
  // Whether a commit of it may have been acknowledged falsely.
  bool may_have_lost(std::size_t branch) const;
  // Ends the connection of a barrier's branch, unless this is called again in time.
  void renew_lease(ServerBranch& branch);

  bool is_up() const { return env_.now() >= down_until_; }
  void crash();
  // The standby may go away for a while. Then it either catches up, or is promoted without what it missed.
  void disturb_standby();
  // Whether the adapter knows that the standby has all that the server shows, or thinks so by that bug.
  bool is_confirmed(Bug unless) const { return !standby_.is_away() || env_.bug == unless; }
  // Whether some commit can be proven, or some branch finished, only after a restart.
  bool needs_restart() const;
  // Ends the connection that holds some run, as if that had been silent for too long.
  void silence_a_run();
  // An administrator may commit or roll back a prepared branch, with no regard for its decision.
  void tempt_administrator();
  // Leaves a prepared branch of some other program.
  const ServerBranch& adopt(const xa::Xid& xid);

 private:
  using State = ServerBranch::State;

  ServerBranch& add(const xa::Xid& xid, Session& owner);
  bool holds_prepared_branch(const ServerBranch& branch) const;
  void close(Session& session);
  void sync();

  xa::Code dispatch(Session& session, xa::Call call, ServerBranch& branch);
  xa::Code end_active(ServerBranch& branch, xa::Call call);
  xa::Code commit_one_phase(ServerBranch& branch, bool wrote);
  xa::Code end_prepared(const Session& session, ServerBranch& branch, bool commit);

  Environment& env_;
  const Dialect dialect_;
  const Witness witness_;
  const bool shows_hidden_;  // whether the account may see that there are hidden branches
  const bool has_standby_;
  Standby standby_;
  Time down_until_{};
  unsigned epoch_ = 0;
  std::deque<Session> sessions_;
  std::deque<ServerBranch> branches_;
  Tables tables_;
};

}  // namespace flextx::test
