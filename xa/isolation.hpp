// The capabilities behind the isolation levels that hold across resources, and behind backups. Each belongs
// to one connection, and its methods throw Failure. docs/isolation.md argues why they suffice.
#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

namespace flextx::xa {

// Commitment ordering, for a branch with BranchOptions::orders_commit. From its vote until it ends, no branch
// that has overwritten what it read can vote. Its own vote fails if one has voted already.
//
// That lasts beyond the loss of its connection, but not beyond a restart of the server. A read-only branch
// ends with its vote, which then says that none had voted until then.
class CommitOrder {
 public:
  virtual ~CommitOrder() = default;

  // Outside a branch. Creates what a vote needs, if that is missing.
  virtual void prepare_to_order() {}
  // Differs after each new connection, which is all that tells of a restart. Zero if there is no server.
  virtual std::uint64_t connections_made() const { return 0; }
  // Whether the connection leads to a pooler, and so may outlast a restart.
  virtual bool hides_restarts() const { return false; }

  // A resource that takes no locks for reading may need a helper for this. That is a prepared branch of
  // flextx's own, with a number. It must stay until the transactions that rely on it have their decisions.
  virtual bool needs_helper() const { return false; }
  // In a branch at the resource's own serializable level, which will do nothing else but prepare.
  virtual void become_helper(std::int64_t /*number*/) {}
  // In a branch, after its work. Its vote fails, with a code of conflict, if that helper has gone.
  virtual void rely_on_helper(std::int64_t /*number*/) {}
};

class Snapshots {
 public:
  struct Barrier {
    std::string resource;
    std::string log_prefix;  // of a manager's keys, if the resource holds its log
  };

  virtual ~Snapshots() = default;

  // Outside a branch. Throws with XAER_INVAL if the resource can give no snapshot.
  virtual void prepare_for_snapshot() {}
  // The first thing in a branch at Isolation::snapshot: fixes what the branch sees, without waiting for a
  // lock.
  virtual void open_snapshot() = 0;

  // The first thing in a branch at repeatable read. While the barrier is up, Extension::role() waits before
  // it calls a branch of the resource a reader, and the log takes no decision. It falls when its branch ends,
  // or when base::barrier_lease has passed without a call.
  virtual void raise_barrier(const Barrier& barrier) = 0;
  // Throws if it has fallen. False if a decision may have slipped into the log since the last call.
  virtual bool renew_barrier() = 0;
  // After that branch has ended.
  virtual void clear_barrier() {}
};

// A dump or a restore that is under way. It is cut short with this object.
class Copying {
 public:
  virtual ~Copying() = default;
  // Takes it a step further. True once it is whole. Throws std::runtime_error.
  virtual bool advance() = 0;
};

// These throw std::runtime_error.
class Backups {
 public:
  // By names such as "lsn".
  using Marks = std::map<std::string, std::string>;

  virtual ~Backups() = default;

  // In a snapshot's branch: how another client can share it, if it can.
  virtual Marks export_snapshot() { return {}; }
  // Outside a branch, while the barrier is up: where the server's own log stands, for a restore to this
  // moment.
  virtual Marks mark_position(const std::string& /*name*/) { return {}; }

  virtual std::string dump_extension() const = 0;
  // In a snapshot's branch, while the barrier is up. It calls `renew` while it waits, and returns once the
  // dump's view is fixed. The branch has to last as long as the dump. The rows of a table log are left out.
  virtual std::unique_ptr<Copying> dump(const std::filesystem::path& file,
                                        const std::function<void()>& renew) = 0;

  // Outside a branch. Names some of the tables and other things that the database has.
  virtual std::vector<std::string> contents() = 0;
  // Without `keeps_owners`, all goes to the connection's own user, and nothing is granted to others.
  virtual std::unique_ptr<Copying> restore(const std::filesystem::path& file, bool keeps_owners) = 0;
};

}  // namespace flextx::xa
